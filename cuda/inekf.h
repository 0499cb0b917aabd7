// One step of the contact-aided right-invariant EKF, and its adjoint. filters/inekf.py is the definition.
#pragma once
#include "model.h"

namespace legbical {

template <class T, int Feet>
struct Inekf {
  static constexpr int kUsed = kFirstFoot + Feet, kScratch = kUsed, kBlocks = kUsed + 1;
  static constexpr int kGains = Feet * kUsed;
  using X = Mean<T, Feet>;
  using P = Covariance<T, kBlocks>;
  using In = Inputs<T, Feet>;

  // What the adjoint needs of one step: the gains and two columns of P, not P.
  struct Record {
    X before;
    Mat3<T> gyro_column[kBlocks], acc_column[kBlocks];
    Update<T, 1, kUsed> updates[Feet];
    Vec3<T> delta[kUsed];
  };

  LB_INLINE static void step(X& x, P& p, const In& in, Record& record, Fit<T>* fit, Lookahead ahead) {
    record.before = x;
    predict(x, p, in, record);
    propagate(x, in);
    correct(x, p, in, record, fit, ahead);
    retract(x, record.delta);
    anchor(x, p, in);
  }

  LB_INLINE static void adjoint(X& x_bar, P& p_bar, const In& in, In& in_bar, const Record& record,
                                const Fit<T>& fit_bar, Lookahead ahead) {
    X prior = record.before;
    propagate(prior, in);
    const Exponential<T> turn(record.delta[kRotation]);
    Vec3<T> delta_bar[kUsed];
    anchor_adjoint(turn.rotation * prior.rotation, x_bar, p_bar, in, in_bar);
    retract_adjoint(prior, turn, record.delta, x_bar, delta_bar);
    correct_adjoint(prior, x_bar, p_bar, delta_bar, in, in_bar, record, fit_bar, ahead);
    propagate_adjoint(record.before, in, {}, x_bar, in_bar);
    predict_adjoint(x_bar, p_bar, in, in_bar, record);
  }

 private:
  // Velocity, position and feet are the translations of the group SE_{2+F}(3).
  LB_INLINE static bool translates(int block) { return block != kGyroBias && block != kAccBias; }

  struct FootJacobian {
    int foot;
    template <class Visit>
    LB_INLINE void operator()(Visit&& visit) const { visit(0, kPosition, splat<T>(-1)), visit(0, foot, splat<T>(1)); }
  };

  // The gyro's error over the step, u = h δb_ω + noise, waits in the scratch block and enters through -Ad_X.
  LB_ROUTINE static void predict(const X& x, P& p, const In& in, Record& record) {
    const Mat3<T> back = -x.rotation;
    p.shear(kScratch, kGyroBias, in.dt);
    p.add_noise(kScratch, in.dt * in.gyro_noise);
    p.shear(kRotation, kScratch, back);
    for (int i = kVelocity; i < kUsed; ++i)
      if (translates(i)) p.shear(i, kScratch, hat(x[i]) * back);
    p.save_column(kScratch, record.gyro_column);
    p.clear(kScratch);

    p.shear(kVelocity, kAccBias, in.dt * back);
    p.save_column(kAccBias, record.acc_column);
    add_turned(p, kVelocity, in.dt, x.rotation, in.acc_noise);
    for (int j = 0; j < Feet; ++j) add_turned(p, kFirstFoot + j, in.dt, x.rotation, in.contact_noise[j]);
    walk_biases(p, in);

    // Two half steps of position around one of velocity give exp(A h) exactly.
    p.shear(kPosition, kVelocity, Number(0.5) * in.dt);
    p.shear(kVelocity, kRotation, in.dt * hat(gravity<T>()));
    p.shear(kPosition, kVelocity, Number(0.5) * in.dt);
  }

  LB_ROUTINE static void predict_adjoint(X& x_bar, P& p_bar, const In& in, In& in_bar, const Record& record) {
    const X& x = record.before;
    const Mat3<T> back = -x.rotation;
    p_bar.shear_adjoint(kPosition, kVelocity, Number(0.5) * in.dt);
    p_bar.shear_adjoint(kVelocity, kRotation, in.dt * hat(gravity<T>()));
    p_bar.shear_adjoint(kPosition, kVelocity, Number(0.5) * in.dt);

    walk_biases_adjoint(p_bar, in.dt, in_bar);
    for (int j = 0; j < Feet; ++j)
      in_bar.contact_noise[j] +=
          add_turned_adjoint(p_bar, kFirstFoot + j, in.dt, x.rotation, in.contact_noise[j], x_bar.rotation);
    in_bar.acc_noise += add_turned_adjoint(p_bar, kVelocity, in.dt, x.rotation, in.acc_noise, x_bar.rotation);
    x_bar.rotation -= in.dt * p_bar.factor_gradient(kVelocity, record.acc_column);
    p_bar.shear_adjoint(kVelocity, kAccBias, in.dt * back);

    p_bar.clear(kScratch);
    x_bar.rotation -= p_bar.factor_gradient(kRotation, record.gyro_column);
    for (int i = kVelocity; i < kUsed; ++i)
      if (translates(i)) {
        const Mat3<T> factor_bar = p_bar.factor_gradient(i, record.gyro_column);
        x_bar[i] += hat_adjoint(factor_bar * transpose(back));
        accumulate(x_bar.rotation, hat(x[i]), factor_bar);
      }
    for (int i = kVelocity; i < kUsed; ++i)
      if (translates(i)) p_bar.shear_adjoint(i, kScratch, hat(x[i]) * back);
    p_bar.shear_adjoint(kRotation, kScratch, back);
    in_bar.gyro_noise += in.dt * p_bar.lower(kScratch, kScratch);
    p_bar.shear_adjoint(kScratch, kGyroBias, in.dt);
    p_bar.clear(kScratch);
  }

  // z = R r - (d - p) = ξ_d - ξ_p + R noise
  LB_ROUTINE static void correct(const X& x, P& p, const In& in, Record& record, Fit<T>* fit, Lookahead ahead) {
    Mat3<T> cross[1][kUsed];
    for (int i = 0; i < kUsed; ++i) record.delta[i] = {};
    for (int j = 0; j < Feet; ++j) {
      if (!any(in.held[j])) continue;
      Measurement<T, 1> m;
      m.z[0] = x.rotation * in.foot_position[j] - (x[kFirstFoot + j] - x[kPosition]);
      m.noise[0][0] = turned(x.rotation, in.foot_position_noise[j]);
      const T mask[1] = {in.held[j]};
      record.updates[j].apply(p, record.delta, FootJacobian{kFirstFoot + j}, m, mask, cross, fit, ahead);
    }
  }

  LB_ROUTINE static void correct_adjoint(const X& x, X& x_bar, P& p_bar, Vec3<T>* delta_bar, const In& in, In& in_bar,
                                         const Record& record, const Fit<T>& fit_bar, Lookahead ahead) {
    Mat3<T> cross_bar[1][kUsed];
    for (int j = Feet - 1; j >= 0; --j) {
      if (!any(in.held[j])) continue;
      const FootJacobian h{kFirstFoot + j};
      const auto bar = record.updates[j].adjoint(p_bar, delta_bar, h, fit_bar, cross_bar, ahead);
      in_bar.foot_position_noise[j] +=
          turned_adjoint(x.rotation, in.foot_position_noise[j], symmetric(bar.noise[0][0]), x_bar.rotation);
      x_bar.rotation += outer(bar.z[0], in.foot_position[j]);
      in_bar.foot_position[j] += transpose(x.rotation) * bar.z[0];
      x_bar[kFirstFoot + j] -= bar.z[0];
      x_bar[kPosition] += bar.z[0];
    }
  }

  // X ← Exp(δ) X, and the biases add.
  LB_ROUTINE static void retract(X& x, const Vec3<T>* delta) {
    const Exponential<T> turn(delta[kRotation]);
    x.rotation = turn.rotation * x.rotation;
    for (int i = kVelocity; i < kUsed; ++i)
      x[i] = translates(i) ? turn.rotation * x[i] + turn.jacobian * delta[i] : x[i] + delta[i];
  }

  LB_ROUTINE static void retract_adjoint(const X& x, const Exponential<T>& turn, const Vec3<T>* delta, X& x_bar,
                                         Vec3<T>* delta_bar) {
    Mat3<T> rotation_bar = x_bar.rotation * transpose(x.rotation), jacobian_bar{};
    x_bar.rotation = transpose(turn.rotation) * x_bar.rotation;
    for (int i = kVelocity; i < kUsed; ++i) {
      delta_bar[i] = x_bar[i];
      if (!translates(i)) continue;
      rotation_bar += outer(x_bar[i], x[i]);
      jacobian_bar += outer(x_bar[i], delta[i]);
      delta_bar[i] = transpose(turn.jacobian) * x_bar[i];
      x_bar[i] = transpose(turn.rotation) * x_bar[i];
    }
    delta_bar[kRotation] = turn.adjoint(rotation_bar, jacobian_bar);
  }

  // On touchdown: d = p + R r,  ξ_d = ξ_p + R noise
  LB_ROUTINE static void anchor(X& x, P& p, const In& in) {
    for (int j = 0; j < Feet; ++j) {
      const int foot = kFirstFoot + j;
      const T lands = in.stance[j] - in.held[j], stays = splat<T>(1) - lands;
      if (!any(lands)) continue;
      x[foot] = stays * x[foot] + lands * (x[kPosition] + x.rotation * in.foot_position[j]);
      p.scale(foot, stays);
      p.shear(foot, kPosition, lands);
      add_turned(p, foot, lands, x.rotation, in.foot_position_noise[j]);
    }
  }

  LB_ROUTINE static void anchor_adjoint(const Mat3<T>& rotation, X& x_bar, P& p_bar, const In& in, In& in_bar) {
    for (int j = Feet - 1; j >= 0; --j) {
      const int foot = kFirstFoot + j;
      const T lands = in.stance[j] - in.held[j], stays = splat<T>(1) - lands;
      if (!any(lands)) continue;
      in_bar.foot_position_noise[j] +=
          add_turned_adjoint(p_bar, foot, lands, rotation, in.foot_position_noise[j], x_bar.rotation);
      p_bar.shear_adjoint(foot, kPosition, lands);
      p_bar.scale(foot, stays);
      const Vec3<T> landed_bar = lands * x_bar[foot];
      x_bar[foot] = stays * x_bar[foot];
      x_bar[kPosition] += landed_bar;
      x_bar.rotation += outer(landed_bar, in.foot_position[j]);
      in_bar.foot_position[j] += transpose(rotation) * landed_bar;
    }
  }
};

}  // namespace legbical
