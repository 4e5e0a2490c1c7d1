import type { ServiceView } from '#types/service'

export interface ServiceProps {
  service: ServiceView
}
