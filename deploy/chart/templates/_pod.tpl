{{/* What the server's pod and a worker's have in common. Takes the root, and the role. */}}
{{- define "rennala.pod" -}}
{{- $own := index .root.Values .role -}}
restartPolicy: Never
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
imagePullSecrets: {{ toJson .root.Values.imagePullSecrets }}
nodeSelector: {{ toJson $own.nodeSelector }}
tolerations: {{ toJson $own.tolerations }}
volumes:
  - name: keys
    secret:
      secretName: {{ quote .root.Values.keys }}
      defaultMode: 288 # 0440
      items: [{ key: {{ .role }}.key, path: {{ .role }}.key }]
  - name: shm
    emptyDir: { medium: Memory }
  {{- if eq .role "server" }}
  - name: runs
    persistentVolumeClaim: { claimName: {{ .root.Release.Name }}-runs }
  {{- end }}
{{- end }}

{{- define "rennala.container" -}}
name: {{ .role }}
image: {{ required "--set image=… names your project's image" .root.Values.image | quote }}
imagePullPolicy: {{ .root.Values.imagePullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
resources: {{ toJson (index .root.Values .role).resources }}
env:
  - name: OMP_NUM_THREADS
    valueFrom:
      resourceFieldRef: { resource: requests.cpu }
volumeMounts:
  - { name: keys, mountPath: /keys, readOnly: true }
  - { name: shm, mountPath: /dev/shm }
  {{- if eq .role "server" }}
  - { name: runs, mountPath: /project/runs }
  {{- end }}
{{- end }}
