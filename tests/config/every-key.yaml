# The keys and forms that every-key.toml cannot hold as well. It stays as it is, like that file.
retry:
  budget: false
hedge:
  percentile: 0.99
  budget: false
breaker:
timeout:
  timeout: 0
  min_timeout: -1
