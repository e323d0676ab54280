title: Estimation of near-field users
task: estimation
settings: {data.source: near_field.NearUsers, data.antennas: 64, trainer.max_steps: 1000}
methods:
  - pagnn-complex
  - {name: complex near, config: pagnn-complex, settings: {model.policy.embedding: near_field.NearField}}
  - {config: pagnn-spatial, settings: {model.policy.directions: 512}}
  - name: spatial near
    config: pagnn-spatial
    settings: {model.policy.directions: 512, model.policy.embedding: near_field.NearField}
