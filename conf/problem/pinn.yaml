# A physics-informed network for a differential equation whose solution is known
_target_: lmrun.problems.pinn.Pinn
equation: poisson2d # poisson2d, poisson5d or burgers
hidden: null # widths of the hidden layers, such as [32,32]; null leaves them to the equation
points: null # random points inside the domain; null leaves their number to the equation
boundary_share: 0.25 # points on the boundary, as a multiple of those inside

title: Physics-informed network
