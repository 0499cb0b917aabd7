// One row of the trajectory loss, and its adjoint. training/loss.py is the definition.
#pragma once
#include "matrix.h"

namespace legbical {

// w = Log(R), up to and including a half turn, and J(w)⁻¹ = I - K / 2 + c K² with K = hat(w).
struct Logarithm {
  Vec3<Number> w;
  Number c, slope;  // slope = dc / d|w|²

  explicit Logarithm(const Mat3<Number>& r) {
    Number real = 1 + r[0][0] + r[1][1] + r[2][2];
    Vec3<Number> vector = hat_adjoint(r);
    if (real < 1) {  // beyond 120 degrees, another row of 4 q qᵀ is better conditioned
      const int i = r[0][0] > r[1][1] && r[0][0] > r[2][2] ? 0 : r[1][1] > r[2][2] ? 1 : 2;
      const Number trace = real - 1;
      real = vector[i];
      LB_EACH(j) vector[j] = r[i][j] + r[j][i] + (i == j ? 1 - trace : 0);
    }
    const Number norm = std::sqrt(dot(vector, vector)), half = std::atan2(norm, std::abs(real));
    w = (norm > 0 ? (real < 0 ? -2 : 2) * half / norm : 0) * vector;
    const Number s = dot(w, w);
    if (s < Number(1e-2)) {
      c = 1.0 / 12 + s * (1.0 / 720 + s * (1.0 / 30240 + s / 1209600));
      slope = 1.0 / 720 + s * (1.0 / 15120 + s / 403200);
    } else {
      const Number cotangent = std::abs(real) / norm;
      c = (1 - half * cotangent) / s;
      slope = ((1 + cotangent * cotangent - cotangent / half) / 8 - c) / s;
    }
  }

  // J(w)⁻¹ t for sign = 1, and its transpose for sign = -1.
  Vec3<Number> solve(const Vec3<Number>& t, Number sign = 1) const {
    const Vec3<Number> turned = cross(w, t);
    return t - (sign / 2) * turned + c * cross(w, turned);
  }

  // The gradient of w in `solve(t)`.
  Vec3<Number> solve_adjoint(const Vec3<Number>& t, const Vec3<Number>& bar) const {
    const Vec3<Number> turned = cross(w, t);
    return cross(t, c * cross(bar, w) - Number(0.5) * bar) + c * cross(turned, bar) +
           (2 * slope * dot(bar, cross(w, turned))) * w;
  }
};

// Gradients of rotations are exact along SO(3), which is the only way that a rotation can change.
struct PoseLoss {
  struct Pose {
    Mat3<Number> rotation;
    Vec3<Number> position;
  };
  struct Parameters {
    Pose anchor[2];  // of the estimate and of the truth
    Number position, rotation, velocity, tilt;
  };
  enum { kRotation, kVelocity, kPosition, kTruth, kValid = 2 * kTruth };

  struct Errors {
    Mat3<Number> rotation[2], relative[2];
    Vec3<Number> velocity[2], moved[2], gap, velocity_error, tilt_error;

    template <class Row>
    LB_INLINE Errors(const Row& row, const Parameters& given) {
      for (int i = 0; i < 2; ++i) {
        rotation[i] = *row.template in<Mat3<Number>>(i * kTruth + kRotation);
        velocity[i] = *row.vectors(i * kTruth + kVelocity);
        moved[i] = *row.vectors(i * kTruth + kPosition) - given.anchor[i].position;
        relative[i] = transpose(given.anchor[i].rotation) * rotation[i];
      }
      gap = transpose(given.anchor[0].rotation) * moved[0] - transpose(given.anchor[1].rotation) * moved[1];
      velocity_error = transpose(rotation[0]) * velocity[0] - transpose(rotation[1]) * velocity[1];
      tilt_error = rotation[0][2] - rotation[1][2];
    }
  };

  template <class Row>
  LB_INLINE static void forward(const Row& row, const Parameters& given) {
    const Errors e(row, given);
    const Logarithm turn(transpose(e.relative[1]) * e.relative[0]);
    const Vec3<Number> shift = turn.solve(transpose(e.relative[1]) * e.gap);
    *row.template out<Number>(0) = *row.template in<Number>(kValid) / 2 *
                                   (given.position * dot(shift, shift) + given.rotation * dot(turn.w, turn.w) +
                                    given.velocity * dot(e.velocity_error, e.velocity_error) +
                                    given.tilt * dot(e.tilt_error, e.tilt_error));
  }

  template <class Row>
  LB_INLINE static void adjoint(const Row& row, const Parameters& given, Parameters& bar) {
    const Number s = *row.template out<Number>(0) * *row.template in<Number>(kValid);
    const Errors e(row, given);
    const Mat3<Number> error = transpose(e.relative[1]) * e.relative[0];
    const Logarithm turn(error);
    const Vec3<Number> t = transpose(e.relative[1]) * e.gap, shift_bar = (s * given.position) * turn.solve(t);
    const Vec3<Number> t_bar = turn.solve(shift_bar, -1);
    const Vec3<Number> w_bar = (s * given.rotation) * turn.w + turn.solve_adjoint(t, shift_bar);
    const Mat3<Number> error_bar = error * hat(Number(0.5) * turn.solve(w_bar));
    const Mat3<Number> relative_bar[2] = {e.relative[1] * error_bar,
                                          e.relative[0] * transpose(error_bar) + outer(e.gap, t_bar)};
    for (int i = 0; i < 2; ++i) {
      const Number sign = i == 0 ? 1 : -1;
      const Vec3<Number> gap_bar = sign * (e.relative[1] * t_bar), moved_bar = given.anchor[i].rotation * gap_bar;
      const Vec3<Number> velocity_bar = (sign * s * given.velocity) * e.velocity_error;
      Mat3<Number> rotation_bar = given.anchor[i].rotation * relative_bar[i] + outer(e.velocity[i], velocity_bar);
      rotation_bar[2] += (sign * s * given.tilt) * e.tilt_error;
      row.give(i * kTruth + kRotation, rotation_bar);
      row.give(i * kTruth + kVelocity, e.rotation[i] * velocity_bar);
      row.give(i * kTruth + kPosition, moved_bar);
      bar.anchor[i].rotation += e.rotation[i] * transpose(relative_bar[i]) + outer(e.moved[i], gap_bar);
      bar.anchor[i].position -= moved_bar;
    }
  }
};

}  // namespace legbical
