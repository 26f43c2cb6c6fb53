# Bundle adjustment: cameras and points in space, from a BAL file
_target_: lmrun.problems.bundle.Bundle
path: null # a BAL file, plain or compressed
data: real # real reads path; synthetic makes a scene
loss: linear # or a robust one: huber, soft_l1, cauchy or arctan
f_scale: 1.0 # the error in pixels at which outliers begin
axis: null # -1 applies a robust loss to the length of an observation's error; null to each coordinate
cameras: 12 # of a synthetic scene
points: 400 # of a synthetic scene
views: 4 # the images in which each synthetic point is seen

title: Bundle adjustment
tuned: # not tuned: dp diverges unless L is above the curvature, which is 1e11 on Ladybug
  dp: {mu: 1.0e+8, lipschitz: 1.0e+12}
