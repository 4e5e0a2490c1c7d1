import { bindingsOf } from '#client/workflows/bindings'
import { UserError } from '#runtime/errors'
import type { ServiceSpec } from './service-file.ts'

/** Finds the service of the file that `[OWNER/]TITLE[:PUBLISHED]` names. A title may itself hold "/" and ":". */
function targetOf(
  link: string,
  byTitle: ReadonlyMap<string, ServiceSpec>,
  owner: string | undefined,
): ServiceSpec | undefined {
  const names = owner !== undefined && link.startsWith(`${owner}/`) ? [link, link.slice(owner.length + 1)] : [link]
  const titles = names.flatMap((name) => [name, name.replace(/:[^:]*$/, '')])
  return titles.map((title) => byTitle.get(title)).find(Boolean)
}

function cycleError(path: readonly ServiceSpec[]): UserError {
  return new UserError({
    code: 'PLAN_REFUSED',
    message: `The links form a cycle: ${path.map(({ title }) => title).join(' -> ')}. Nothing was changed.`,
    remedy: 'Remove one of them.',
  })
}

/** Keeps the order of the file, except that a link's target comes before the service that links to it. */
export function inLinkOrder(specs: readonly ServiceSpec[], owner?: string): ServiceSpec[] {
  const byTitle = new Map(specs.map((spec) => [spec.title, spec]))
  const ordered = new Set<ServiceSpec>()

  function visit(spec: ServiceSpec, path: readonly ServiceSpec[]): void {
    if (ordered.has(spec)) return
    if (path.includes(spec)) throw cycleError([...path.slice(path.indexOf(spec)), spec])
    const links = spec.request.state === 'destroyed' ? [] : Object.values(bindingsOf(spec.request).links)
    for (const link of links) {
      const target = targetOf(link, byTitle, owner)
      if (target) visit(target, [...path, spec])
    }
    ordered.add(spec)
  }

  for (const spec of specs) visit(spec, [])
  return [...ordered]
}
