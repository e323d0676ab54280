title: FDD against the users within ±60°, with 2 paths, 8 pilots and 30 bits, beside Sohrabi et al.
task: precoding
sweep:
  data.users: [1, 2, 3, 4, 5, 6]
settings:
  data.source.azimuth_range_deg: [-60, 60]
methods:  # The published figures are those of Sohrabi, Attiah and Yu: their network, and ZF.
  - {name: lmmse, config: fdd-lmmse}
  - {name: omp, config: fdd-omp}
  - name: pagnn-complex
    config: fdd-pagnn-complex
    train_at: 6
    settings: {data.batch_size: 3, trainer.max_steps: 5000, trainer.val_check_interval: 1000}
    paper: [8.21, 13.68, 17.93, 21.46, 24.64, 27.57]
  - name: rzf-perfect
    config: fdd-zf-perfect
    paper: [8.94, 15.38, 20.99, 25.92, 30.42, 34.57]
figure:
  labels: {rzf-perfect: zf-perfect}
