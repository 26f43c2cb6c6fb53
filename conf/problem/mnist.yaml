# A sigmoid network on MNIST, under cross-entropy
_target_: lmrun.problems.mnist.Mnist
samples: 6000 # training images, drawn by the seed
hidden: [128, 32] # widths of the hidden layers
path: null # a folder of IDX files to use instead of MNIST
data: real # real or synthetic
sources: null # where to look for MNIST, in order: [data_dir,cache,official,index]
track: null # accuracy adds that on the test images to the trace

title: MNIST
tuned:
  proposed: {rho_min: 1.0e-2}
  dp: {mu: 1.0e-1, lipschitz: 1.0e-1}
  pg: {lipschitz_min: 1.0e-2}
