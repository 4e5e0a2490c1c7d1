import type { ServiceView } from '#types/service'

export interface OfService {
  service: ServiceView
}
