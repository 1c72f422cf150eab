{{- $worker := dict "root" . "role" "worker" -}}
# With no `completions`, a Job replaces its pods until one succeeds: here, until the run has ended.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ .Release.Name }}-worker
spec:
  parallelism: {{ .Values.workers }}
  backoffLimit: {{ max 0 (sub .Values.workers 1) }} # so it ends when all have given up
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions: [{ type: DisruptionTarget, status: "True" }]
      - action: FailJob
        onExitCodes: { operator: In, values: [2] }
      - action: Ignore
        onExitCodes: { operator: NotIn, values: [1] }
  template:
    spec:
      {{- include "rennala.pod" $worker | nindent 6 }}
      containers:
        - {{ include "rennala.container" $worker | nindent 10 | trim }}
          args:
            - worker
            - {{ .Release.Name }}-server:7070
            - {{ printf "--problem=%s" .Values.experiment | quote }}
            - --credentials=/keys/worker.key
            - --wait={{ .Values.worker.wait }}
          # After SIGTERM a worker exits 0, which the Job would take for the end of the run.
          lifecycle:
            preStop:
              exec:
                command: [sh, -c, "while kill -INT 1; do sleep 2; done"]
