{{/*
The Deployment's count of pods; empty to leave it to the autoscaler. A field that Helm wrote and then
leaves out falls back to one pod, so the live count is repeated for as long as the field may be Helm's.
*/}}
{{- define "oblivious-relay.replicas" -}}
{{- if not .Values.autoscaling.enabled -}}
{{- .Values.replicaCount -}}
{{- else -}}
{{- with lookup "apps/v1" "Deployment" .Release.Namespace (include "oblivious-relay.name" .) -}}
{{- $mayBeHelms := true -}}
{{- range .metadata.managedFields -}}
{{- if and (hasPrefix "helm" .manager) (eq .operation "Apply") -}}
{{- $mayBeHelms = hasKey (dig "fieldsV1" "f:spec" dict .) "f:replicas" -}}
{{- end -}}
{{- end -}}
{{- if $mayBeHelms }}{{ .spec.replicas }}{{ end -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- define "oblivious-relay.strategy" -}}
{{- $given := .Values.strategy | default dict -}}
{{- if eq ($given.type | default "") "Recreate" -}}
type: Recreate
{{- else -}}
type: RollingUpdate
rollingUpdate:
  maxUnavailable: {{ dig "rollingUpdate" "maxUnavailable" 0 $given }}
  maxSurge: {{ dig "rollingUpdate" "maxSurge" 1 $given }}
{{- end -}}
{{- end -}}
