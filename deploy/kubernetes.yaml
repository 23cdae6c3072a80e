# A cluster for Dask's Kubernetes operator. docs/deployment.md has the steps.
# Put in your own image, built from deploy/Dockerfile, and your own claim.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: hcmm
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: hcmm-dask
          args: [dask-scheduler, --host, 0.0.0.0]
          ports:
            - { name: tcp-comm, containerPort: 8786 }
            - { name: http-dashboard, containerPort: 8787 }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
    service:
      type: ClusterIP # whoever reaches a scheduler can run code on its workers
      selector:
        dask.org/cluster-name: hcmm
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard }
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: hcmm-dask
          args: [dask-worker, --name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 4GiB]
          resources:
            limits: { cpu: 2, memory: 4Gi }
          volumeMounts:
            - { name: data, mountPath: /data }
      volumes:
        - name: data
          persistentVolumeClaim: { claimName: matrices } # ReadWriteMany
