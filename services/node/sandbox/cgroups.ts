import { mkdir, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { exists, unlessMissing } from '#runtime/system/files'
import { DEFAULT_PROCESSES, type Limits } from '#types/limits'
import type { CgroupFolder, Controller } from './cgroup-mounts.ts'
import { type CgroupTree, moveProcesses, removeCgroup } from './cgroup-tree.ts'

const CPU_PERIOD_US = 100_000

/**
 * The limits are for an instance's services. Its profile and its promises are tasks, which have only the default limit
 * on processes, so that an instance that is at its limits can still be checked and changed.
 */
export type ProcessKind = 'service' | 'task'

/** What the kernel has counted for an instance's services. */
export interface CgroupCounters {
  /** This is undefined if there is no memory controller. */
  memory: number | undefined
  /** The processes that were killed for lack of memory. */
  oomKills: number
  /** The processes and threads that could not start. */
  refusedForks: number
}

/** Reads a file that has a key and a number on each line. */
async function readCounters(cgroup: string | undefined, file: string): Promise<Record<string, number>> {
  const text = (cgroup && (await unlessMissing(readFile(join(cgroup, file), 'utf8')))) || ''
  return Object.fromEntries([...text.matchAll(/^(\w+) (\d+)$/gm)].map(([, key, count]) => [key, Number(count)]))
}

/** The files about swap exist only if the kernel accounts for it. Without them, the limit would only cause swapping. */
async function writeIfPresent(file: string, value: string): Promise<void> {
  if (await exists(file)) await writeFile(file, value)
}

async function limitMemory({ version, path }: CgroupFolder, bytes: number | undefined): Promise<void> {
  if (version === 2) {
    await writeIfPresent(join(path, 'memory.swap.max'), bytes ? '0' : 'max')
    return writeFile(join(path, 'memory.max'), `${bytes ?? 'max'}`)
  }
  // The limit that includes swap may at no moment be the lower one.
  await writeIfPresent(join(path, 'memory.memsw.limit_in_bytes'), '-1')
  await writeFile(join(path, 'memory.limit_in_bytes'), `${bytes ?? -1}`)
  await writeIfPresent(join(path, 'memory.memsw.limit_in_bytes'), `${bytes ?? -1}`)
}

async function limitCpu({ version, path }: CgroupFolder, cpus: number | undefined): Promise<void> {
  const quota = cpus && Math.round(cpus * CPU_PERIOD_US)
  if (version === 2) return writeFile(join(path, 'cpu.max'), `${quota ?? 'max'} ${CPU_PERIOD_US}`)
  await writeFile(join(path, 'cpu.cfs_period_us'), `${CPU_PERIOD_US}`)
  await writeFile(join(path, 'cpu.cfs_quota_us'), `${quota ?? -1}`)
}

/** The cgroups of one partition. */
export class PartitionCgroups {
  constructor(
    private readonly tree: CgroupTree,
    private readonly partition: string,
  ) {}

  /** Returns the cgroups that a new process must join. In version 1, the cpu controller is joined only for a limit. */
  pathsOf(kind: ProcessKind, { cpus }: Limits): string[] {
    const controllers: Controller[] = kind === 'task' ? ['pids'] : ['pids', 'memory', ...(cpus ? ['cpu' as const] : [])]
    return [...new Set(controllers.flatMap((controller) => this.folderOf(controller, kind)?.path ?? []))]
  }

  /** In version 1, this fails with EBUSY if the services already use more memory than the limit. */
  async apply(limits: Limits): Promise<void> {
    for (const path of [...this.pathsOf('service', limits), ...this.pathsOf('task', limits)])
      await mkdir(path, { recursive: true })
    const [memory, cpu, pids] = (['memory', 'cpu', 'pids'] as const).map((controller) => this.folderOf(controller))
    const tasks = this.folderOf('pids', 'task')
    if (pids) await writeFile(join(pids.path, 'pids.max'), `${limits.processes ?? DEFAULT_PROCESSES}`)
    if (tasks) await writeFile(join(tasks.path, 'pids.max'), `${DEFAULT_PROCESSES}`)
    if (cpu && (await exists(cpu.path))) await limitCpu(cpu, limits.cpus)
    if (memory) await limitMemory(memory, limits.memory)
  }

  /** Takes in services that were started before these cgroups, or their limits, existed. */
  async adopt(pids: readonly number[], limits: Limits): Promise<void> {
    for (const path of this.pathsOf('service', limits)) await moveProcesses(pids, path)
  }

  async counters(): Promise<CgroupCounters> {
    const { version, path } = this.folderOf('memory') ?? {}
    const { anon, rss = anon, shmem = 0 } = await readCounters(path, 'memory.stat')
    const { oom_kill: oomKills = 0 } = await readCounters(path, version === 2 ? 'memory.events' : 'memory.oom_control')
    const { max: refusedForks = 0 } = await readCounters(this.folderOf('pids')?.path, 'pids.events')
    return { memory: rss === undefined ? undefined : rss + shmem, oomKills, refusedForks }
  }

  async remove(): Promise<void> {
    for (const { path } of Object.values(this.tree.roots)) {
      for (const kind of ['service', 'task']) await removeCgroup(join(path, `${this.partition}-${kind}s`))
    }
  }

  private folderOf(controller: Controller, kind: ProcessKind = 'service'): CgroupFolder | undefined {
    const root = this.tree.roots[controller]
    return root && { version: root.version, path: join(root.path, `${this.partition}-${kind}s`) }
  }
}
