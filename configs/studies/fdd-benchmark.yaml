title: FDD against the feedback bits, with 2 users, 2 paths and 8 pilots, beside Sohrabi et al.
task: precoding
sweep:
  data.sounding.feedback_bits: [10, 15, 20, 30, 40, 50, 60]
methods:  # The published figures are those of Sohrabi, Attiah and Yu: their network, and ZF.
  - {name: lmmse, config: fdd-lmmse}
  - {name: omp, config: fdd-omp}
  - name: pagnn-complex
    config: fdd-pagnn-complex
    train_at: 30
    paper: [12.57, 13.35, 13.83, 14.19, 14.38, 14.59, 14.60]
  - name: rzf-perfect
    config: fdd-zf-perfect
    paper: [15.32, 15.32, 15.32, 15.32, 15.32, 15.32, 15.32]
figure:
  labels: {rzf-perfect: zf-perfect}
