title: Precoding after a short training or none, N = 16 and K = 8
task: precoding
methods:
  - name: adaptive, untrained
    config: adaptive
    settings: {trainer.max_steps: 1, model.learning_rate: 1.0e-12}
  - name: pagnn-complex, 170 steps
    config: pagnn-complex
    settings: {trainer.max_steps: 170}
  - name: pagnn-complex, 6 layers and 140 steps
    config: pagnn-complex
    settings:
      model.policy.layers: 1
      model.policy.user_layers: 5
      model.learning_rate: 0.05
      trainer.max_steps: 140
  - name: pagnn-complex, 500 steps
    config: pagnn-complex
    settings: {trainer.max_steps: 500}
