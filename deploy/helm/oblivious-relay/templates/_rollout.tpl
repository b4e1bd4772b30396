{{/*
The Deployment's count of pods; empty to leave it to the autoscaler. A field that Helm wrote and then
leaves out falls back to one pod. So the live count is repeated for as long as the field is Helm's, and
at no other time, since a rollback would leave it out again. Without server-side apply, only the
Deployment's annotation remembers that.
*/}}
{{- define "oblivious-relay.replicas" -}}
{{- $name := include "oblivious-relay.name" . -}}
{{- if not .Values.autoscaling.enabled -}}
{{- .Values.replicaCount -}}
{{- else -}}
{{- with lookup "apps/v1" "Deployment" .Release.Namespace $name -}}
{{- $wasFixed := not (lookup "autoscaling/v2" "HorizontalPodAutoscaler" $.Release.Namespace $name) -}}
{{- $isHelms := or $wasFixed (hasKey (.metadata.annotations | default dict) "oblivious-relay/replicas-kept") -}}
{{- range .metadata.managedFields -}}
{{- if and (hasPrefix "helm" .manager) (eq .operation "Apply") -}}
{{- $isHelms = hasKey (dig "fieldsV1" "f:spec" dict .) "f:replicas" -}}
{{- end -}}
{{- end -}}
{{- if $isHelms }}{{ max .spec.replicas $.Values.autoscaling.minReplicas }}{{ end -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Not empty while the live Deployment has pods of more than one revision. */}}
{{- define "oblivious-relay.isRollingOut" -}}
{{- $live := lookup "apps/v1" "Deployment" .Release.Namespace (include "oblivious-relay.name" .) -}}
{{- if ne (dig "status" "replicas" 0 $live | int) (dig "status" "updatedReplicas" 0 $live | int) }}yes{{ end -}}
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
