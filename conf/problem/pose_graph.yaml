# A pose graph in the plane or in space, from a g2o file
_target_: lmrun.problems.pose_graph.PoseGraph
path: null # a g2o file, plain or compressed
data: real # real reads path; synthetic makes a graph
loss: linear # or a robust one: huber, soft_l1, cauchy or arctan
f_scale: 1.0 # the error in standard deviations at which outliers begin
axis: null # -1 applies a robust loss to the length of an edge's error; null to each coordinate
error: g2o # an edge's error as g2o defines it, or ceres for that of Ceres's examples
start: best # the better of the given start and that of the chordal method, or given
poses: 300 # of a synthetic graph
dim: 2 # of a synthetic graph: 2 or 3

title: Pose graph
tuned: # not tuned: dp diverges unless L is above the curvature, which is 2e5 on M3500
  dp: {mu: 1.0e+2, lipschitz: 1.0e+6}
