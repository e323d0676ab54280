title: A surface of 10 × 10 elements against the pilots, with 3 users, beside Jiang et al.
task: precoding
sweep:
  data.sounding.pilots: [3, 9, 12, 15, 30, 60, 120]
methods:  # The published figures are those of Jiang, Cheng and Yu: LMMSE, their GNN, and the bound.
  - name: lmmse
    config: ris-lmmse
    paper: [2.84, 3.08, 3.26, 3.36, 3.70, 4.18, 4.60]
  - name: pagnn-complex
    config: ris-pagnn-complex
    paper: [2.97, 4.10, 4.66, 4.86, 5.24, 5.29, 5.29]
  - name: pagnn-complex, learned patterns
    config: ris-pagnn-complex
    settings: {model.learn_pilots: true, trainer.max_steps: 1000}
  - name: alternating-perfect
    config: ris-perfect
    paper: [5.45, 5.45, 5.45, 5.45, 5.45, 5.45, 5.45]
figure: {xscale: log}
