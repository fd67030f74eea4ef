# A patch for Argo CD's ConfigMap:
#   kubectl -n argocd patch configmap argocd-cm --patch-file health.yaml
data:
  resource.customizations.health.gatepass.dev_SigningKey: &health |
    local status = obj.status or {}
    local health = {status = "Progressing", message = "Waiting for the operator"}
    if status.observedGeneration ~= obj.metadata.generation then
      return health
    end
    for _, condition in ipairs(status.conditions or {}) do
      health.message = condition.message
      if condition.type == "Stalled" and condition.status == "True" then
        health.status = "Degraded"
        return health
      elseif condition.type == "Ready" and condition.status == "True" then
        health.status = "Healthy"
      elseif condition.reason == "NotYetValid" then
        health.status = "Suspended"
      end
    end
    return health
  resource.customizations.health.gatepass.dev_Permission: *health
  resource.customizations.health.gatepass.dev_Gateway: *health
  resource.customizations.health.gatepass.dev_DBService: *health
  resource.customizations.health.gatepass.dev_Backend: *health
  resource.customizations.health.gatepass.dev_AAuthPolicy: *health
  resource.customizations.health.gatepass.dev_AccessPolicy: *health
