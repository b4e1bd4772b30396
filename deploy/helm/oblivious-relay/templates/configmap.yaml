{{- $name := include "oblivious-relay.name" . -}}
{{- $data := dict -}}
{{- if not (include "oblivious-relay.configIsInPod" .) -}}
{{- $data = dict "relay.yaml" (include "oblivious-relay.config" .) -}}
{{- else -}}
{{- /* Pods that mount this ConfigMap, as an earlier chart's do, need it unchanged until they are gone. */ -}}
{{- $live := lookup "apps/v1" "Deployment" .Release.Namespace $name -}}
{{- $isMounted := not (empty (include "oblivious-relay.isRollingOut" .)) -}}
{{- range dig "spec" "template" "spec" "volumes" list $live -}}
{{- $isMounted = or $isMounted (eq (dig "configMap" "name" "" .) $name) -}}
{{- end -}}
{{- $found := ternary (lookup "v1" "ConfigMap" .Release.Namespace $name) dict $isMounted -}}
{{- $data = pick ($found.data | default dict) "relay.yaml" -}}
{{- end -}}
{{- with $data -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" $ | nindent 4 }}
data:
  {{- toYaml . | nindent 2 }}
{{- end }}
