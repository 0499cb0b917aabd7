// The leg model, and its adjoint. estimators/legs.py is the definition.
#pragma once
#include "row.h"

namespace legbical {

// r = fk(q) + R_L ρ,  J = J_v + J_ω × R_L ρ, for a chain of `Joints` joints.
template <int Joints>
struct Leg {
  Vec3<Number> lever, jacobian[Joints];

  LB_INLINE Leg(const Mat3<Number>& rotation, const Vec3<Number>& offset, const Vec3<Number>* linear,
                const Vec3<Number>* axes)
      : lever(rotation * offset) {
    LB_UNROLL_16 for (int i = 0; i < Joints; ++i) jacobian[i] = linear[i] + cross(axes[i], lever);
  }
};

// spread = J Σ, column by column.
template <int Joints>
LB_INLINE void spread(const Vec3<Number>* j, const Number (&sigma)[Joints][Joints], Vec3<Number>* out) {
  LB_UNROLL_16 for (int i = 0; i < Joints; ++i) {
    out[i] = {};
    LB_UNROLL_16 for (int k = 0; k < Joints; ++k) out[i] += sigma[k][i] * j[k];
  }
}

// A Bᵀ, for matrices given by their columns.
template <int Joints>
LB_INLINE Mat3<Number> gram(const Vec3<Number>* a, const Vec3<Number>* b) {
  Mat3<Number> sum{};
  LB_UNROLL_16 for (int i = 0; i < Joints; ++i) sum += outer(a[i], b[i]);
  return sum;
}

// The adjoint of A Σ Bᵀ, given A Σ and B Σ. Σ is symmetric, and so is the part of its gradient that counts.
template <int Joints>
LB_INLINE void sandwich_adjoint(const Mat3<Number>& bar, const Vec3<Number>* a, const Vec3<Number>* a_spread,
                                const Vec3<Number>* b, const Vec3<Number>* b_spread, Vec3<Number>* a_bar,
                                Vec3<Number>* b_bar, Number (&sigma_bar)[Joints][Joints]) {
  LB_UNROLL_16 for (int i = 0; i < Joints; ++i) {
    a_bar[i] += bar * b_spread[i];
    b_bar[i] += transpose(bar) * a_spread[i];
    const Vec3<Number> pulled = transpose(bar) * a[i];
    LB_UNROLL_16 for (int k = 0; k < Joints; ++k) sigma_bar[i][k] += dot(pulled, b[k]);
  }
}

// Foot positions and their noise, R_kin = J Σ Jᵀ + R_add.
template <int Feet, int Joints>
struct LegPositions : EachRow<LegPositions<Feet, Joints>> {
  struct Parameters {
    Vec3<Number> offset[Feet];
    Number encoder[Joints][Joints];
    Mat3<Number> kinematic;
  };
  enum { kPosition, kRotation, kLinear, kAngular };
  enum { kOutPosition, kOutNoise };

  LB_INLINE static Leg<Joints> leg(const Row& row, const Parameters& given, int f) {
    return {row.in<Mat3<Number>>(kRotation)[f], given.offset[f], row.vectors(kLinear) + f * Joints,
            row.vectors(kAngular) + f * Joints};
  }

  LB_INLINE static void forward_row(const Row& row, const Parameters& given) {
    for (int f = 0; f < Feet; ++f) {
      const Leg<Joints> own = leg(row, given, f);
      Vec3<Number> spreads[Joints];
      spread(own.jacobian, given.encoder, spreads);
      row.out<Vec3<Number>>(kOutPosition)[f] = row.vectors(kPosition)[f] + own.lever;
      row.out<Mat3<Number>>(kOutNoise)[f] = gram<Joints>(spreads, own.jacobian) + given.kinematic;
    }
  }

  LB_INLINE static void adjoint_row(const Row& row, const Parameters& given, Parameters& bar) {
    for (int f = 0; f < Feet; ++f) {
      const Vec3<Number> position_bar = row.out<Vec3<Number>>(kOutPosition)[f];
      const Mat3<Number> noise_bar = row.out<Mat3<Number>>(kOutNoise)[f];
      if (dot(position_bar, position_bar) + inner(noise_bar, noise_bar) == 0) continue;  // a foot in the air
      const Leg<Joints> own = leg(row, given, f);
      Vec3<Number> spreads[Joints], jacobian_bar[Joints] = {};
      spread(own.jacobian, given.encoder, spreads);
      sandwich_adjoint(noise_bar, own.jacobian, spreads, own.jacobian, spreads, jacobian_bar, jacobian_bar, bar.encoder);
      bar.kinematic += noise_bar;
      bar.offset[f] += offset_adjoint(row, f, position_bar, jacobian_bar);
    }
  }

  LB_INLINE static Vec3<Number> offset_adjoint(const Row& row, int f, Vec3<Number> lever_bar,
                                               const Vec3<Number>* jacobian_bar) {
    LB_UNROLL_16 for (int i = 0; i < Joints; ++i)
      lever_bar += cross(jacobian_bar[i], row.vectors(kAngular)[f * Joints + i]);
    return transpose(row.in<Mat3<Number>>(kRotation)[f]) * lever_bar;
  }
};

// Adds foot velocities, their noise, and its correlation with the positions'.
template <int Feet, int Joints>
struct LegVelocities : EachRow<LegVelocities<Feet, Joints>> {
  using Positions = LegPositions<Feet, Joints>;
  struct Parameters {
    typename Positions::Parameters positions;
    Number encoder_rate[Joints][Joints];
    Mat3<Number> kinematic_velocity;
  };
  enum { kRates = Positions::kAngular + 1, kSpin };
  enum { kOutVelocity = Positions::kOutNoise + 1, kOutCross, kOutVelocityNoise };

  // ỹ_v = J q̇ + ω̃ × r,  A = D_q J[q̇] + ω̃ × J
  struct Moving : Leg<Joints> {
    const Vec3<Number>* axes;
    const Number* rates;
    Vec3<Number> spin, velocity, turning[Joints], drift[Joints];
    Vec3<Number> spreads[Joints], drift_spreads[Joints], rate_spreads[Joints];

    LB_INLINE Moving(const Row& row, const Parameters& given, int f)
        : Leg<Joints>(Positions::leg(row, given.positions, f)), axes(row.vectors(Positions::kAngular) + f * Joints),
          rates(row.in<Number>(kRates) + f * Joints), spin(*row.vectors(kSpin)), velocity{} {
      LB_UNROLL_16 for (int i = 0; i < Joints; ++i) turning[i] = (i ? turning[i - 1] : spin) + rates[i] * axes[i];
      for (int i = Joints - 1; i >= 0; --i) {
        drift[i] = cross(turning[i], this->jacobian[i]) + cross(axes[i], velocity);
        velocity += rates[i] * this->jacobian[i];
      }
      velocity += cross(spin, row.vectors(Positions::kPosition)[f] + this->lever);
      spread(this->jacobian, given.positions.encoder, spreads);
      spread(drift, given.positions.encoder, drift_spreads);
      spread(this->jacobian, given.encoder_rate, rate_spreads);
    }
  };

  LB_INLINE static void forward_row(const Row& row, const Parameters& given) {
    Positions::forward_row(row, given.positions);
    for (int f = 0; f < Feet; ++f) {
      const Moving leg(row, given, f);
      row.out<Vec3<Number>>(kOutVelocity)[f] = leg.velocity;
      row.out<Mat3<Number>>(kOutCross)[f] = gram<Joints>(leg.drift, leg.spreads);
      row.out<Mat3<Number>>(kOutVelocityNoise)[f] = gram<Joints>(leg.drift, leg.drift_spreads) +
                                                             gram<Joints>(leg.jacobian, leg.rate_spreads) +
                                                             given.kinematic_velocity;
    }
  }

  LB_INLINE static void adjoint_row(const Row& row, const Parameters& given, Parameters& bar) {
    Positions::adjoint_row(row, given.positions, bar.positions);
    for (int f = 0; f < Feet; ++f) {
      const Moving leg(row, given, f);
      const Mat3<Number> noise_bar = row.out<Mat3<Number>>(kOutVelocityNoise)[f];
      Vec3<Number> jacobian_bar[Joints] = {}, drift_bar[Joints] = {};
      sandwich_adjoint(row.out<Mat3<Number>>(kOutCross)[f], leg.drift, leg.drift_spreads, leg.jacobian,
                       leg.spreads, drift_bar, jacobian_bar, bar.positions.encoder);
      sandwich_adjoint(noise_bar, leg.drift, leg.drift_spreads, leg.drift, leg.drift_spreads, drift_bar, drift_bar,
                       bar.positions.encoder);
      sandwich_adjoint(noise_bar, leg.jacobian, leg.rate_spreads, leg.jacobian, leg.rate_spreads, jacobian_bar,
                       jacobian_bar, bar.encoder_rate);
      bar.kinematic_velocity += noise_bar;

      Vec3<Number> velocity_bar = row.out<Vec3<Number>>(kOutVelocity)[f];
      const Vec3<Number> lever_bar = cross(velocity_bar, leg.spin);
      LB_UNROLL_16 for (int i = 0; i < Joints; ++i) {
        jacobian_bar[i] += leg.rates[i] * velocity_bar + cross(drift_bar[i], leg.turning[i]);
        velocity_bar += cross(drift_bar[i], leg.axes[i]);
      }
      bar.positions.offset[f] += Positions::offset_adjoint(row, f, lever_bar, jacobian_bar);
    }
  }
};

}  // namespace legbical
