# Push the image where the cluster can pull it, and change the two `image` lines. Then:
#   rennala credentials keys
#   kubectl create secret generic rennala --from-file=keys/server.key --from-file=keys/worker.key
#   kubectl apply -f kubernetes.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: rennala
data:
  experiment.toml: |
    rounds = 2000

    [problem]
    data = "digits"
    split = "label"

    [method]
    name = "malenia"
    step_size = 0.5

    [[workers]]
    count = 4  # the StatefulSet's replicas
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: rennala-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 5Gi
---
apiVersion: v1
kind: Service
metadata:
  name: rennala-server
spec:
  selector:
    app: rennala-server
  ports:
    - { name: grpc, port: 7070 }
    - { name: metrics, port: 9090 }
---
# A Job, because a run ends. An evicted server saves and exits 130, and its successor resumes.
apiVersion: batch/v1
kind: Job
metadata:
  name: rennala-server
spec:
  backoffLimit: 20
  template:
    metadata:
      labels:
        app: rennala-server
    spec:
      restartPolicy: OnFailure
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
      containers:
        - name: server
          image: rennala:0.1.0
          args:
            - server
            - /config/experiment.toml
            - --listen=0.0.0.0:7070
            - --credentials=/keys/server.key
            - --resume=/runs/run
            - --metrics=0.0.0.0:9090
          ports:
            - { name: grpc, containerPort: 7070 }
            - { name: metrics, containerPort: 9090 }
          # The kubelet's gRPC probe has no key, so it cannot reach the health service.
          startupProbe:
            tcpSocket: { port: grpc }
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            tcpSocket: { port: grpc }
          livenessProbe:
            httpGet: { port: metrics, path: /metrics }
            timeoutSeconds: 10
            failureThreshold: 6
          volumeMounts:
            - { name: config, mountPath: /config, readOnly: true }
            - { name: keys, mountPath: /keys, readOnly: true }
            - { name: runs, mountPath: /runs }
      volumes:
        - name: config
          configMap: { name: rennala }
        - name: keys
          secret:
            secretName: rennala
            defaultMode: 288 # 0440
            items: [{ key: server.key, path: server.key }]
        - name: runs
          persistentVolumeClaim: { claimName: rennala-runs }
---
# A pod keeps its index, and so its id and its shard. The index label needs Kubernetes 1.28.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rennala-worker
spec:
  replicas: 4
  podManagementPolicy: Parallel
  serviceName: rennala-worker
  selector:
    matchLabels:
      app: rennala-worker
  template:
    metadata:
      labels:
        app: rennala-worker
    spec:
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
      containers:
        - name: worker
          image: rennala:0.1.0
          args: [worker, "rennala-server:7070", "--id=$(INDEX)", --credentials=/keys/worker.key]
          env:
            - name: INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          volumeMounts:
            - { name: keys, mountPath: /keys, readOnly: true }
      volumes:
        - name: keys
          secret:
            secretName: rennala
            defaultMode: 288 # 0440
            items: [{ key: worker.key, path: worker.key }]
