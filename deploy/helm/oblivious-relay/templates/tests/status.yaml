{{- /*
Asks a running pod whether it is healthy, by way of a Service that only the test has. All three
objects have one name, since `helm test --logs` takes each hook for a pod.
*/ -}}
{{- $name := printf "%s-status" (include "oblivious-relay.name" .) -}}
{{- $port := include "oblivious-relay.port" .Values.config.admin -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
spec:
  selector:
    {{- include "oblivious-relay.selector" . | nindent 4 }}
  ports:
    - port: {{ $port }}
      targetPort: admin
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
spec:
  podSelector:
    matchLabels:
      {{- include "oblivious-relay.selector" . | nindent 6 }}
  ingress:
    - ports:
        - port: admin
      from:
        - podSelector:
            matchLabels:
              {{- pick (include "oblivious-relay.hookPodLabels" . | fromYaml) "app.kubernetes.io/name" "app.kubernetes.io/instance" | toYaml | nindent 14 }}
{{- end }}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "oblivious-relay.hookPodLabels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-weight: "1"
    helm.sh/hook-output-log-policy: hook-failed
    linkerd.io/inject: disabled
spec:
  automountServiceAccountToken: false
  {{- with include "oblivious-relay.serviceAccountName" . }}
  serviceAccountName: {{ quote . }}
  {{- end }}
  {{- include "oblivious-relay.hookPodSettings" . | nindent 2 }}
  containers:
    - name: status
      args: [status, --admin, "{{ $name }}.{{ .Release.Namespace }}.svc:{{ $port }}"]
      {{- include "oblivious-relay.containerSettings" . | nindent 6 }}
