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
      # The default of 1000 cuts the alarm panel off from about 330 cells. This allows 24 series
      # for each of 4096 channels, the default of feed.max_channels.
      maxSeries: 100000
    secureJsonData:
      token: $__file{/run/secrets/influx_token}
