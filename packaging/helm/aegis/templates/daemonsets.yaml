{{- /* One for each mode, so that the label is read by Kubernetes and the pod needs no access to its API. */}}
{{- range $mode, $other := dict "enforce" "observe" "observe" "enforce" }}
{{- with $ }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ .Release.Name }}-{{ $mode }}
  namespace: {{ .Release.Namespace }}
  labels: &labels
    app.kubernetes.io/name: aegis
    app.kubernetes.io/instance: {{ .Release.Name | quote }}
    app.kubernetes.io/component: {{ $mode }}
spec:
  selector:
    matchLabels: *labels
  updateStrategy: {{ .Values.updateStrategy | toJson }}
  template:
    metadata:
      labels: *labels
      annotations:
        checksum/config: {{ include "aegis.config" . | sha256sum }}
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ .Values.port | quote }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                  - key: {{ .Values.modeLabel | quote }}
                    {{- if eq $mode .Values.defaultMode }}
                    operator: NotIn
                    values: [{{ $other }}]
                    {{- else }}
                    operator: In
                    values: [{{ $mode }}]
                    {{- end }}
      nodeSelector: {{ .Values.nodeSelector | toJson }}
      tolerations: {{ .Values.tolerations | toJson }}
      imagePullSecrets: {{ .Values.imagePullSecrets | toJson }}
      priorityClassName: {{ .Values.priorityClassName | quote }}
      automountServiceAccountToken: false
      hostPID: true
      hostNetwork: {{ .Values.auditd }}
      # Falco's pod finds the plugin on the node if it is there, and so never waits for this image.
      initContainers:
        - name: falco-plugin
          image: &image "{{ required "set image.repository to where you have pushed the image" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [sh, /usr/lib/aegis/share-plugin, /var/lib/aegis/falco]
          resources: {{ .Values.resources | toJson }}
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
            seLinuxOptions: { type: spc_t }
          volumeMounts:
            - { name: state, mountPath: /var/lib/aegis }
      containers:
        - name: aegis
          image: *image
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [aegis]
          args:
            - run
            - --mode={{ $mode }}
            - --metrics={{ .Values.address }}:{{ .Values.port }}
            # The next pod pulls its image only once this one has gone.
            - --handover-seconds=300
            - --log-format={{ .Values.logFormat }}
          ports:
            - { name: metrics, containerPort: {{ .Values.port }} }
          env:
            - { name: AEGIS_HOST, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
          # No liveness probe: any pod could make it fail, and a restart is a gap.
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            timeoutSeconds: 10
          # A daemon that is stuck cannot put back the priorities that it has raised.
          lifecycle:
            preStop: { exec: { command: [aegis, restore] } }
          resources: {{ .Values.resources | toJson }}
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [SYS_ADMIN, SYS_PTRACE, DAC_READ_SEARCH, SYS_NICE{{ if .Values.auditd }}, AUDIT_CONTROL, SYSLOG{{ end }}]
            seccompProfile: { type: RuntimeDefault }
            # The runtimes' profiles forbid pinning a map, and looking at another container's process.
            appArmorProfile: { type: Unconfined }
            seLinuxOptions: { type: spc_t }
          volumeMounts:
            - { name: config, mountPath: /etc/aegis, readOnly: true }
            - { name: run, mountPath: /run/aegis }
            - { name: state, mountPath: /var/lib/aegis }
            - { name: bpf, mountPath: /sys/fs/bpf }
            - { name: cgroups, mountPath: /sys/fs/cgroup }
            - { name: tracing, mountPath: /sys/kernel/tracing, readOnly: true }
            - { name: pods, mountPath: /var/log/pods, readOnly: true }
      volumes:
        - { name: config, configMap: { name: {{ .Release.Name | quote }} } }
        - { name: run, hostPath: { path: /run/aegis, type: DirectoryOrCreate } }
        - { name: state, hostPath: { path: /var/lib/aegis, type: DirectoryOrCreate } }
        - { name: bpf, hostPath: { path: /sys/fs/bpf, type: Directory } }
        - { name: cgroups, hostPath: { path: /sys/fs/cgroup, type: Directory } }
        - { name: tracing, hostPath: { path: /sys/kernel/tracing, type: Directory } }
        - { name: pods, hostPath: { path: /var/log/pods, type: DirectoryOrCreate } }
{{- end }}
{{- end }}
