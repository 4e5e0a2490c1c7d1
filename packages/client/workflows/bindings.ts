import { mapValues } from '#runtime/maps'
import type { InstanceRequest, ServiceView } from '#types/service'

/** The parameters of a service whose values the master fills in, from a secret or from another service. */
export type Bindings = Pick<ServiceView, 'secrets' | 'links'>

/** An older master leaves both fields out of its answers. */
export function bindingsOf({ secrets = {}, links = {} }: Partial<Bindings> = {}): Bindings {
  return { secrets, links }
}

export function boundKeys(service: Partial<Bindings> | undefined): string[] {
  const { secrets, links } = bindingsOf(service)
  return [...Object.keys(secrets), ...Object.keys(links)]
}

/** Returns each bound key with the source of its value. */
export function describeBindings(service: Partial<Bindings> | undefined): [key: string, source: string][] {
  const { secrets, links } = bindingsOf(service)
  return Object.entries({
    ...mapValues(secrets, (name) => `the secret ${name}`),
    ...mapValues(links, (target) => `a link to ${target}`),
  })
}

/** Leaves the bindings out of a request where there are none to set or to remove, since an older master refuses them. */
export function withoutNeedlessBindings(request: InstanceRequest, current?: Partial<Bindings>): InstanceRequest {
  const { secrets: _secrets, links: _links, ...plain } = request
  return boundKeys(request).length + boundKeys(current).length > 0 ? request : plain
}
