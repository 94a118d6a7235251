apiVersion: 1
datasources:
  - name: streamer
    uid: streamer-influxdb
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    jsonData:
      version: Flux
      organization: lab
      defaultBucket: streamer
    secureJsonData:
      token: $__file{/run/secrets/influx_token}
