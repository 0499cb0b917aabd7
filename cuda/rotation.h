// The exponential of SO(3), its left Jacobian, and their adjoint.
#pragma once
#include "matrix.h"

namespace legbical {

// With K = hat(w) and c_k = Σ_n (-|w|²)ⁿ / (2n + k)!:  Exp(w) = I + c_1 K + c_2 K²,  J(w) = I + c_2 K + c_3 K².
// The series needs no branch and no sine, so it vectorises; it is exact to rounding up to a full turn a step.
template <class T>
struct Exponential {
  Vec3<T> w;
  T c[6];
  Mat3<T> rotation, jacobian;

  LB_ROUTINE explicit Exponential(const Vec3<T>& tangent) : w(tangent) {
    const T s = dot(w, w), one = splat<T>(1);
    T even = one, odd = one;
    LB_UNROLL_16 for (int n = 16; n > 0; --n) {
      even = one - s * Number(1.0 / ((2 * n + 3) * (2 * n + 4))) * even;
      odd = one - s * Number(1.0 / ((2 * n + 4) * (2 * n + 5))) * odd;
    }
    c[5] = odd * Number(1.0 / 120);
    c[4] = even * Number(1.0 / 24);
    c[3] = Number(1.0 / 6) - s * c[5];
    c[2] = Number(0.5) - s * c[4];
    c[1] = one - s * c[3];
    const Mat3<T> k = hat(w), k2 = outer(w, w) - diagonal(s);
    rotation = diagonal(one) + c[1] * k + c[2] * k2;
    jacobian = diagonal(one) + c[2] * k + c[3] * k2;
  }

  // The gradient of w, using d c_k / d |w|² = (k c_{k+2} - c_{k+1}) / 2.
  LB_ROUTINE Vec3<T> adjoint(const Mat3<T>& rotation_bar, const Mat3<T>& jacobian_bar) const {
    const Mat3<T> k = hat(w), k2 = outer(w, w) - diagonal(dot(w, w));
    const Mat3<T> k2_bar = c[2] * rotation_bar + c[3] * jacobian_bar;
    const T radial = inner(rotation_bar, k) * (c[3] - c[2]) +
                     (inner(rotation_bar, k2) + inner(jacobian_bar, k)) * (Number(2) * c[4] - c[3]) +
                     inner(jacobian_bar, k2) * (Number(3) * c[5] - c[4]) -
                     Number(2) * (k2_bar[0][0] + k2_bar[1][1] + k2_bar[2][2]);
    return hat_adjoint(c[1] * rotation_bar + c[2] * jacobian_bar) + (k2_bar + transpose(k2_bar)) * w + radial * w;
  }
};

}  // namespace legbical
