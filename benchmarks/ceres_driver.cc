// Solves a bundle adjustment or a pose graph with Ceres, with the residuals that lmrun has.
//
//   ceres_driver KIND FILE SOLVER THREADS TARGET_COST
//
// FILE holds doubles, which ceres.py writes. The output is the seconds around ceres::Solve, the
// first and the last cost, and the iterations.

#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <chrono>
#include <fstream>
#include <iostream>

using Row = std::vector<double>;
using Table = std::vector<Row>;

struct Projection {
  const double* pixel;

  template <class T>
  bool operator()(const T* camera, const T* point, T* error) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(camera, point, seen);
    const T depth = -(seen[2] + camera[5]);
    const T flat[2] = {(seen[0] + camera[3]) / depth, (seen[1] + camera[4]) / depth};
    const T squared = flat[0] * flat[0] + flat[1] * flat[1];
    const T scale = camera[6] * (1.0 + squared * (camera[7] + camera[8] * squared));
    for (int k : {0, 1}) error[k] = scale * flat[k] - pixel[k];
    return true;
  }
};

// `root` is L by rows, which read by columns is its transpose.
template <int N, class T>
bool Weighted(const double* root, const Eigen::Matrix<T, N, 1>& raw, T* error) {
  Eigen::Map<Eigen::Matrix<T, N, 1>>{error} =
      Eigen::Map<const Eigen::Matrix<double, N, N>>(root) * raw;
  return true;
}

struct PlaneEdge {
  const double* measured;

  template <class T>
  bool operator()(const T* a, const T* b, T* error) const {
    const T c = cos(a[2]), s = sin(a[2]), dx = b[0] - a[0], dy = b[1] - a[1];
    const T turn = b[2] - a[2] - measured[2];
    const Eigen::Matrix<T, 3, 1> raw(c * dx + s * dy - measured[0], c * dy - s * dx - measured[1],
                                     turn - 2 * M_PI * floor(turn / (2 * M_PI) + 0.5));
    return Weighted<3>(measured + 3, raw, error);
  }
};

struct SpaceEdge {
  const double* measured;

  template <class T>
  bool operator()(const T* a, const T* b, T* error) const {
    using Position = Eigen::Map<const Eigen::Matrix<T, 3, 1>>;
    using Turn = Eigen::Map<const Eigen::Quaternion<T>>;
    const Eigen::Quaternion<T> back = Turn(a + 3).conjugate();
    const Eigen::Quaternion<T> wanted = Eigen::Quaterniond(measured + 3).cast<T>();
    Eigen::Matrix<T, 6, 1> raw;
    raw << back * (Position(b) - Position(a)) - Eigen::Vector3d(measured).cast<T>(),
        T(2) * (wanted * (back * Turn(b + 3)).conjugate()).vec();
    return Weighted<6>(measured + 7, raw, error);
  }
};

struct StopAtTarget : ceres::IterationCallback {
  double target;

  ceres::CallbackReturnType operator()(const ceres::IterationSummary& step) override {
    const bool has_arrived = step.step_is_successful && step.cost <= target;
    return has_arrived ? ceres::SOLVER_TERMINATE_SUCCESSFULLY : ceres::SOLVER_CONTINUE;
  }
};

Table ReadTable(std::istream& file) {
  double shape[2];
  file.read(reinterpret_cast<char*>(shape), sizeof shape);
  Table table(shape[0], Row(shape[1]));
  for (Row& row : table) file.read(reinterpret_cast<char*>(row.data()), row.size() * sizeof(double));
  return table;
}

int main(int, char** arguments) {
  const std::string kind = arguments[1];
  std::ifstream file(arguments[2], std::ios::binary);
  // Cameras or poses; then points, or the rows of the fixed poses; then a row for each term.
  Table blocks = ReadTable(file), others = ReadTable(file), terms = ReadTable(file);

  ceres::Problem problem;
  ceres::Solver::Options options;
  for (const Row& term : terms) {
    const double* data = term.data() + 2;
    ceres::CostFunction* cost;
    if (kind == "bundle") {
      cost = new ceres::AutoDiffCostFunction<Projection, 2, 9, 3>(new Projection{data});
    } else if (kind == "plane") {
      cost = new ceres::AutoDiffCostFunction<PlaneEdge, 3, 3, 3>(new PlaneEdge{data});
    } else {
      cost = new ceres::AutoDiffCostFunction<SpaceEdge, 6, 7, 7>(new SpaceEdge{data});
    }
    Table& second = kind == "bundle" ? others : blocks;
    problem.AddResidualBlock(cost, nullptr, blocks[term[0]].data(), second[term[1]].data());
  }
  if (kind == "bundle") {
    options.linear_solver_ordering = std::make_shared<ceres::ParameterBlockOrdering>();
    for (Row& point : others) options.linear_solver_ordering->AddElementToGroup(point.data(), 0);
    for (Row& camera : blocks) options.linear_solver_ordering->AddElementToGroup(camera.data(), 1);
  } else {
    for (const Row& row : others) problem.SetParameterBlockConstant(blocks[row[0]].data());
  }
  if (kind == "space") {
    auto* manifold =
        new ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
    for (Row& pose : blocks) problem.SetManifold(pose.data(), manifold);
  }

  StopAtTarget stop;
  stop.target = std::stod(arguments[5]);
  ceres::StringToLinearSolverType(arguments[3], &options.linear_solver_type);
  options.num_threads = std::stoi(arguments[4]);
  options.max_num_iterations = 200;
  options.function_tolerance = 1e-8;
  options.logging_type = ceres::SILENT;
  options.callbacks.push_back(&stop);

  ceres::Solver::Summary summary;
  const auto started = std::chrono::steady_clock::now();
  ceres::Solve(options, &problem, &summary);
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - started;
  std::cout.precision(15);
  std::cout << seconds.count() << ' ' << summary.initial_cost << ' ' << summary.final_cost << ' '
            << summary.iterations.size() - 1 << '\n';
}
