export interface RolloutInstance {
  guid: string
  title: string
  computer: string
  group: string | null
  role: 'root' | 'standby' | 'pbs' | 'active' | undefined
  /** Whether it is started, and part of its service. */
  isServing: boolean
  isDown: boolean
  /** The build that it runs, the one on its computer, and the one to which it was told to change. */
  build: string | null
  installed: string | null
  ordered: string | null
}

export interface RolloutPlan {
  /** The instances that change their build now. */
  next: RolloutInstance[]
  /** By guid, why each of the other outdated instances has not changed yet. */
  reasons: Map<string, string>
}

const ORDER = ['root', 'standby', 'pbs', undefined, 'active']

/** A build's id ends in the version of Node.js's addons, which may differ between computers that are all up to date. */
export function versionOf(build: string | null): string | undefined {
  return build?.replace(/-\d+$/, '')
}

function isOrdered({ ordered, installed }: RolloutInstance): boolean {
  return ordered !== null && ordered === installed
}

function whyWaiting(instance: RolloutInstance, tree: readonly RolloutInstance[]): string | undefined {
  if (instance.isDown) return `${instance.computer} is silent.`
  if (isOrdered(instance)) return 'It is changing now.'
  if (!instance.isServing) return undefined
  const running = tree.filter(({ isServing, isDown }) => isServing && !isDown)
  const changing = running.find(isOrdered)
  if (changing) return `It follows once ${changing.title} is ok on the new version.`
  if (instance.role !== 'active') return undefined
  const behind = running.find(({ group, role, build }) => {
    return group === instance.group && role === 'standby' && versionOf(build) !== versionOf(instance.installed)
  })
  return behind && `It follows its standby ${behind.title}, so ${behind.computer} needs the same version first.`
}

/**
 * Decides which instances of a service change to the build of their computer. They change one at a time, each once the
 * last is ok again, and an active instance only after its standbys. So a bad build stops at the first instance that
 * fails, and the service keeps serving. Instances that do not serve change at once.
 */
export function planRollout(tree: readonly RolloutInstance[]): RolloutPlan {
  const outdated = tree.filter(({ build, installed }) => build !== null && installed !== null && build !== installed)
  const plan: RolloutPlan = { next: [], reasons: new Map() }
  for (const instance of outdated.toSorted((a, b) => ORDER.indexOf(a.role) - ORDER.indexOf(b.role))) {
    const earlier = instance.isServing ? plan.next.find(({ isServing }) => isServing) : undefined
    const reason = whyWaiting(instance, tree) ?? (earlier && `It follows ${earlier.title}.`)
    if (reason) plan.reasons.set(instance.guid, reason)
    else plan.next.push(instance)
  }
  return plan
}
