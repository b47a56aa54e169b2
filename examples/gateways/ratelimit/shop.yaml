domain: shop
descriptors:
  - key: remote_address
    rate_limit:
      unit: hour
      requests_per_unit: 20
      algorithm: token-bucket

  - key: api_key
    rate_limit:
      unit: hour
      requests_per_unit: 3
      algorithm: sliding-log

  - key: api_key
    value: partner-*
    rate_limit:
      unlimited: true
