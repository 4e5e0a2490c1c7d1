import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { errorCode } from '#runtime/errors'
import { writeAtomically } from '#runtime/system/atomic-write'
import { exists, type FileOwner } from '#runtime/system/files'
import { asUser } from '#runtime/system/privileges'
import type { CommandLine } from '#runtime/system/programs'
import { removeTree } from '#runtime/system/remove-tree'
import { MINUTE, SECOND } from '#runtime/time'
import type { Limits, Usage } from '#types/limits'
import { locate } from '../../../scripts/system-packages.js'
import { localIpv6Of } from '../network/devices.ts'
import { ensureNamespace, namespaceFile, removeNamespace } from '../network/namespaces.ts'
import { tryTool } from '../network/tools.ts'
import { Breaches } from './breaches.ts'
import { type CgroupCounters, PartitionCgroups, type ProcessKind } from './cgroups.ts'
import { endKeptProcesses } from './descendants.ts'
import { measureFolders, setQuota } from './disk.ts'
import { formatEntryScript } from './entry-script.ts'
import { type SandboxHost, sharedMemoryOf } from './host.ts'
import { type BindMount, makePrivateFolders, makeResolverMount } from './private-folders.ts'
import { estimateMemory, type ProcessSample } from './process-usage.ts'
import { processesOfUser } from './processes.ts'
import { endEnteringProcesses, endProcessesOf, removeTemporaryFilesOf } from './users.ts'

/** Measuring a partition's files may take this share of the time. */
const DISK_MEASURING_SHARE = 0.01

export interface Tenant {
  guid: string
  /** The user is absent if the node runs all partitions as one user. */
  user: FileOwner | undefined
  /** This is false for services that an earlier release started, and that have run without a break since. */
  isEnclosed: boolean
}

/**
 * Keeps one instance apart from the others, and within its limits. Every process of the instance starts through
 * `command`. It runs as the instance's user, in its cgroups, with temporary folders of its own, and sees no other
 * user's processes. In a private network it also has a network namespace with only its own address.
 */
export class Sandbox {
  private readonly cgroups: PartitionCgroups
  private readonly breaches = new Breaches()
  private readonly createdAt = performance.now()
  private readonly folder: string
  private readonly address: string | undefined
  /** The limits that are in force. This is undefined until the sandbox has been prepared. */
  private limits: Limits | undefined
  private cpuSample: { at: number; seconds: number } | undefined
  private disk: { bytes: number | null; dueAt: number } = { bytes: null, dueAt: 0 }
  /** In a private network, visitors who come over IPv6 reach the partition at this address. */
  localIpv6: string | undefined

  constructor(
    private readonly host: SandboxHost,
    private readonly partition: string,
    readonly tenant: Tenant,
  ) {
    this.cgroups = new PartitionCgroups(host.cgroups, partition)
    this.folder = host.layout.path('sandboxes', partition)
    this.address = host.network?.addresses[Number(partition.replace(/^\D+/, ''))]
  }

  /** Makes what is missing, and puts the limits in force. Running services take them on with no restart. */
  async prepare(limits: Limits, { isNew }: { isNew: boolean }): Promise<void> {
    const { user, isEnclosed, guid } = this.tenant
    if (isNew) await this.host.network?.admit(guid)
    if (user && isEnclosed) {
      await this.connect()
      if (JSON.stringify(limits) !== JSON.stringify(this.limits) || !(await this.isIntact(limits)))
        await this.enclose(user, limits)
    }
    if (JSON.stringify(limits) !== JSON.stringify(this.limits)) {
      this.breaches.forget()
      this.disk.dueAt = 0
    }
    this.limits = limits
    this.breaches.note(await this.cgroups.counters(), limits, Date.now())
  }

  /** Returns the command line with which root starts a process of the instance. */
  command(kind: ProcessKind, command: CommandLine): CommandLine {
    const { user, isEnclosed } = this.tenant
    return user && isEnclosed ? [this.entryScript, kind, ...asUser(user, command)] : asUser(user, command)
  }

  /** Kills every process of the instance, and returns only when none is left. */
  async killAll(): Promise<void> {
    const { layout } = this.host
    const { user } = this.tenant
    if (!user) return endKeptProcesses(layout, this.partition)
    await endEnteringProcesses(user, layout.path('bin', 'keeper'))
    await endProcessesOf(user)
  }

  /** Says which limit the instance has run into lately, if any. */
  async warning(): Promise<string | undefined> {
    return this.warningAfter(await this.cgroups.counters())
  }

  /** Returns what the instance's services use. `processes` are those below its keepers. */
  async usage(processes: readonly ProcessSample[]): Promise<Usage> {
    const sample = { at: performance.now(), seconds: processes.reduce((sum, one) => sum + one.cpuSeconds, 0) }
    const { at, seconds } = this.cpuSample ?? sample
    this.cpuSample = sample
    const cpus = Math.max(0, sample.seconds - seconds) / Math.max(1, (sample.at - at) / SECOND)
    const counters = await this.cgroups.counters()
    return {
      guid: this.tenant.guid,
      memory: counters.memory ?? estimateMemory(processes),
      cpus: Number(cpus.toFixed(2)),
      disk: this.disk.bytes,
      processes: processes.reduce((sum, { threads }) => sum + threads, 0),
      warning: this.warningAfter(counters),
    }
  }

  /** Measures the instance's files if that is due, which it is more often with a limit on disk. */
  async measureDisk(signal: AbortSignal): Promise<void> {
    const start = performance.now()
    if (start < this.disk.dueAt || !this.limits) return
    const bytes = await measureFolders([this.host.layout.partition(this.partition), this.folder], signal)
    // A new instance grows quickly, so the pause grows with the sandbox's age.
    const usualMs = this.limits?.disk ? 0 : Math.min(start - this.createdAt, 5 * MINUTE)
    const pauseMs = Math.max(10 * SECOND, usualMs, (performance.now() - start) / DISK_MEASURING_SHARE)
    this.disk = { bytes: bytes ?? null, dueAt: start + pauseMs }
  }

  /** Removes all that `prepare` has made, once no process is left. Returns why some files stay, if any do. */
  async destroy(): Promise<string | undefined> {
    const { host, partition, limits } = this
    const { user } = this.tenant
    this.limits = undefined
    if (!user) return undefined
    if (host.network) await removeNamespace(partition)
    await this.cgroups.remove()
    await removeTree(join(sharedMemoryOf(host.layout), partition))
    await removeTree(this.folder)
    if (host.quotaMount && limits?.disk) await setQuota(host.quotaMount, user.uid, undefined)
    return removeTemporaryFilesOf(user)
  }

  private get entryScript(): string {
    return join(this.folder, 'enter')
  }

  private warningAfter(counters: CgroupCounters): string | undefined {
    const limits = this.limits ?? {}
    this.breaches.note(counters, limits, Date.now())
    return this.breaches.describe(limits, this.disk.bytes, Date.now())
  }

  private async connect(): Promise<void> {
    const { host, partition, address } = this
    if (!host.network || !address) return
    await ensureNamespace(partition, address, host.network.ownSubnet)
    // The machine's name servers may have changed.
    await makeResolverMount(this.folder)
    if (this.limits) return
    const { output } = await tryTool(['ip', '-6', 'route', 'show', localIpv6Of(address), 'dev', partition])
    this.localIpv6 = output ? localIpv6Of(address) : undefined
  }

  /** Somebody may have emptied /dev/shm, or removed the cgroups while they held no process. */
  private async isIntact(limits: Limits): Promise<boolean> {
    const { layout, canMount } = this.host
    const paths = [...this.cgroups.pathsOf('service', limits), ...this.cgroups.pathsOf('task', limits)]
    if (canMount) paths.push(join(sharedMemoryOf(layout), this.partition))
    return (await Promise.all(paths.map(exists))).every(Boolean)
  }

  private async makeMounts(): Promise<BindMount[]> {
    const { host, partition, folder: disk } = this
    const places = { disk, partition, sharedMemory: sharedMemoryOf(host.layout), needed: host.neededPaths }
    return [...(host.network ? await makeResolverMount(disk) : []), ...(await makePrivateFolders(places))]
  }

  private async enclose(user: FileOwner, limits: Limits): Promise<void> {
    const { host, cgroups } = this
    await mkdir(this.folder, { recursive: true })
    await cgroups.apply(limits).catch(async (error) => {
      if (errorCode(error) !== 'EBUSY') throw error
      // The services use more memory than their new limit. Their keepers start them again.
      await this.killAll()
      await cgroups.apply(limits)
    })
    const script = formatEntryScript({
      cgroups: { service: cgroups.pathsOf('service', limits), task: cgroups.pathsOf('task', limits) },
      networkNamespace: this.address && namespaceFile(this.partition),
      mounts: host.canMount ? await this.makeMounts() : undefined,
    })
    await writeAtomically(this.entryScript, script, { mode: 0o700 })
    const running = processesOfUser(user.uid).map(({ pid }) => pid)
    await cgroups.adopt(running, limits)
    await this.limitDisk(user, limits)
  }

  private async limitDisk({ uid }: FileOwner, { disk }: Limits): Promise<void> {
    const { quotaMount, programs } = this.host
    if (!quotaMount || !(disk || locate('setquota'))) return
    await programs?.ensure(['setquota'])
    await setQuota(quotaMount, uid, disk)
  }
}
