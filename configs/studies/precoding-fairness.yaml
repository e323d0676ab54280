# The gains have a mean of 1, so these SNRs put the users between 0 and 20 dB.
title: Proportional fairness for 8 users spread over 20 dB, N = 16
task: precoding
relative_to: wiener
figure: {cdf: rate}
settings:
  model.objective: ProportionalFairness
  data.gain_spread_db: 20
  data.uplink_snr_db: 13.3
  data.downlink_snr_db: 13.3
methods:
  - wmmse-outdated
  - wiener
  - pagnn
  - {name: pagnn-complex, config: pagnn-complex-adam}
  - name: pagnn-complex, longer
    config: pagnn-complex-adam
    style: {color: "#8c0f55", marker: h}
    settings: {model.optimizer: muon, model.momentum: 0.95, trainer.max_steps: 8000}
  - adaptive
  - {name: adaptive-shipped, config: adaptive, weights: adaptive}
  - wmmse-perfect
