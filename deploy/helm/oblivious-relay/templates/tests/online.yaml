{{- /*
Contacts each gateway, and Redis, as the relay would. It is left out where the relay may depend on a
container that never ends, or on files from a webhook.
*/ -}}
{{- if not (or .Values.extraContainers (and .Values.podAnnotations (include "oblivious-relay.configHasInputs" .))) -}}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "oblivious-relay.name" . }}-online
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.hookPodLabels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-output-log-policy: hook-failed
    linkerd.io/inject: disabled
    {{- include "oblivious-relay.configAnnotation" (list (include "oblivious-relay.config" .) .) | nindent 4 }}
spec:
  automountServiceAccountToken: {{ (.Values.serviceAccount).automount | default false }}
  {{- with include "oblivious-relay.serviceAccountName" . }}
  serviceAccountName: {{ quote . }}
  {{- end }}
  {{- include "oblivious-relay.hookPodSettings" . | nindent 2 }}
  {{- with include "oblivious-relay.sidecars" . }}
  {{- . | nindent 2 }}
  {{- end }}
  containers:
    {{- /* A variable may name the container, as the source of its resources. */}}
    - name: relay
      args: [check, --online, --config, /etc/oblivious-relay/relay.yaml]
      {{- include "oblivious-relay.containerSettings" . | nindent 6 }}
      {{- include "oblivious-relay.containerInputs" . | nindent 6 }}
  volumes:
    {{- include "oblivious-relay.volumes" . | nindent 4 }}
{{- end }}
