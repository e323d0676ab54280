title: A surface of 10 × 10 elements, with 3 users and 30 pilots
task: precoding
relative_to: lmmse
methods:
  - name: alternating-perfect, no surface
    config: ris-perfect
    settings: {model.policy.phases: "off"}
  - name: alternating-perfect, random phases
    config: ris-perfect
    settings: {model.policy.phases: random}
  - {name: lmmse, config: ris-lmmse}
  - name: pagnn-complex, no positional attention
    config: ris-pagnn-complex
    settings: {model.policy.estimator.without: positions}
  - {name: pagnn-complex, config: ris-pagnn-complex}
  - {name: alternating-perfect, config: ris-perfect}
