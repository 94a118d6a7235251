"""The default method: an optimal filter that fits piled-up pulses together.

The model of the samples y is

    y(t) = sum_m b_m P_m(t) + sum_k h_k s_k(t - t_k) + n(t),    sum_j a_j n(t - j) = e(t)

The P_m are polynomials, and their sum is the baseline. Component k has the height h_k, the onset
t_k and the waveform s_k: the pulse template, or a disturbance such as a spike or a heater step.
The noise n is autoregressive: the filter a turns it into white noise e of rms sigma, so its noise
spectrum is sigma^2 / |A(f)|^2. A large pulse may also differ from the template, by d_width and
d_rise times the template's derivatives in width and in rise.

With r the samples less baseline and components, and * for convolution, the fit minimises

    sum_t (a * r)(t)^2 / (sigma^2 + misfit_variance(t))                        chi-square
    + sum_k (d_width_k / shape_prior_k)^2 + (d_rise_k / (1.5 shape_prior_k))^2   shape priors
    + sum_k chi2_penalty(kind_k)                                               trigger threshold

over the number of components too. For one isolated pulse, this is the usual optimal filter.
The misfit variance is the template's error, which grows with the pulses that lie at t.

Reading order:

1. What is fitted: `components`, `templates`, `model`, `penalties`, `template_error`.
2. One fit: `fit` makes an `attempt`, which prepares a `segment` and calls `greedy`. That loop takes
   `candidates` from the `trigger`, and refits with `design` and `solver`. `steps` masks steps.
3. Its result: `render` gives the residuals, `pulse_shape` and `pulse_top` measure each pulse, and
   `report` gives the pulses, pile-up flags and live time.
4. Over time: `method`, with `lengths` and `settling`; then the state machine in `fitter`, with
   `diagnostics`, `noise_learning` and `noise_follower`.
5. Beside the fit: `interference` subtracts `ringing`, hum and square waves, which it finds in the
   `remainder`. `rounding` sets the least noise of a coarse converter. `atypical` subtracts large
   pulses that have an `own_shape`.

Lengths are in samples, or in "widths" (the rise and decay constants added) or "peaks" (the time
from onset to maximum) where the name says so. A constant that was "chosen on simulated data" is a
setting that works there. It is neither derived nor a measured optimum.
"""
