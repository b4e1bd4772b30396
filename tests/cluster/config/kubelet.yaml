apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
clusterDomain: cluster.local
clusterDNS: [203.0.113.1]
resolvConf: ""
# A changed Secret reaches a pod in seconds, and not in a minute.
syncFrequency: 5s

# Only the tests can reach the node.
authorization:
  mode: AlwaysAllow
authentication:
  anonymous:
    enabled: true
  webhook:
    enabled: false

# It takes the machine as it is, however full its disk.
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
imageGCHighThresholdPercent: 100
evictionHard:
  memory.available: 0%
volumePluginDir: /var/lib/volume-plugins
