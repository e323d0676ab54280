# Each config as it is
settings: {}
