# The optimize step fills in the name, the entrypoint and its own image, then creates this.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: leverwise
spec:
  # These clean up even if the step is killed outright.
  activeDeadlineSeconds: 3600
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  submitterPodTemplate:
    metadata: &labelled
      labels: {app.kubernetes.io/part-of: leverwise-ray}
    spec:
      restartPolicy: Never
      serviceAccountName: leverwise-service
      securityContext: &pod
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: submitter
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext: &container
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token} # the operator makes one for each job
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {dashboard-host: 0.0.0.0}
      template:
        metadata: *labelled
        spec:
          serviceAccountName: leverwise-service
          securityContext: *pod
          containers:
            - name: head
              envFrom:
                - configMapRef: {name: leverwise}
                - secretRef: {name: leverwise-storage}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {cpu: "1", memory: 4Gi}
              securityContext: *container
    workerGroupSpecs:
      - groupName: cities
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          metadata: *labelled
          spec:
            serviceAccountName: leverwise-service
            securityContext: *pod
            containers:
              - name: worker
                resources:
                  requests: {cpu: "2", memory: 2Gi}
                  limits: {cpu: "2", memory: 2Gi}
                securityContext: *container
