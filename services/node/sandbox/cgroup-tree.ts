import { mkdir, readdir, readFile, rmdir, writeFile } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { describeError, errorCode } from '#runtime/errors'
import { exists, unlessMissing } from '#runtime/system/files'
import { type CgroupFolder, CONTROLLERS, type Controller, ownCgroup } from './cgroup-mounts.ts'

/** In version 2, a cgroup that hands controllers down may hold no process itself. Its processes move to this child. */
const LEAF = 'slapstack-agent'
const NOT_DELEGATED = 'no cgroup is delegated to the agent (the units of "slapstack systemd" do that)'

/** The cgroups below which a node makes those of its partitions. */
export interface CgroupTree {
  roots: Partial<Record<Controller, CgroupFolder>>
  /** For each controller that cannot be used, a clause that says why. */
  obstacles: Partial<Record<Controller, string>>
}

function unavailable(controller: Controller): string {
  return `the cgroup controller ${controller} is not available to the agent`
}

async function processesIn(cgroup: string): Promise<number[]> {
  const text = (await unlessMissing(readFile(join(cgroup, 'cgroup.procs'), 'utf8'))) ?? ''
  return text.split('\n').filter(Boolean).map(Number)
}

/** A process that has ended meanwhile is passed over. */
export async function moveProcesses(pids: readonly number[], cgroup: string): Promise<void> {
  for (const pid of pids) {
    await writeFile(join(cgroup, 'cgroup.procs'), `${pid}`).catch((error) => {
      if (errorCode(error) !== 'ESRCH') throw error
    })
  }
}

/** Returns why a cgroup of version 2 cannot hand a controller down, or else makes it do that. */
async function handDown(controller: Controller, cgroup: string, isDelegated: boolean): Promise<string | undefined> {
  const offered = (await readFile(join(cgroup, 'cgroup.controllers'), 'utf8')).split(/\s/)
  if (!offered.includes(controller)) return unavailable(controller)
  // Only the root of the whole hierarchy has no type, and it may hold processes.
  const pids = (await exists(join(cgroup, 'cgroup.type'))) ? await processesIn(cgroup) : []
  // The cgroup of a unit is systemd's, even while the agent is alone in it.
  const isShared = cgroup.endsWith('.service') || pids.some((pid) => pid !== process.pid)
  if (isShared && !isDelegated) return NOT_DELEGATED
  if (pids.length > 0) {
    await mkdir(join(cgroup, LEAF), { recursive: true })
    await moveProcesses(pids, join(cgroup, LEAF))
  }
  await writeFile(join(cgroup, 'cgroup.subtree_control'), `+${controller}`)
  return undefined
}

/**
 * Returns the cgroup that belongs to the node. That is the agent's own, unless systemd has delegated that of another of
 * the node's units. The agent's unit cannot be the delegated one, because systemd cannot restart a unit while services
 * run in cgroups below it.
 */
async function baseOf(own: CgroupFolder, unit: string | undefined): Promise<{ base: string; isDelegated: boolean }> {
  const path = basename(own.path) === LEAF ? dirname(own.path) : own.path
  const sibling = unit && join(dirname(path), unit)
  const isDelegated = sibling !== undefined && (await exists(sibling))
  return { base: isDelegated ? sibling : path, isDelegated }
}

async function makeRoot(
  controller: Controller,
  name: string,
  unit: string | undefined,
): Promise<CgroupFolder | string> {
  const own = await ownCgroup(controller)
  if (!own) return unavailable(controller)
  const { base, isDelegated } = await baseOf(own, unit)
  const path = join(base, name)
  const obstacle = own.version === 2 && (await handDown(controller, base, isDelegated))
  if (obstacle) return obstacle
  await mkdir(path, { recursive: true })
  if (own.version === 2) await writeFile(join(path, 'cgroup.subtree_control'), `+${controller}`)
  return { version: own.version, path }
}

/** Makes a cgroup with this name for each controller that can be used. */
export async function createCgroupTree(name: string, unit: string | undefined): Promise<CgroupTree> {
  const tree: CgroupTree = { roots: {}, obstacles: {} }
  for (const controller of CONTROLLERS) {
    const root = await makeRoot(controller, name, unit).catch(
      (error) => `the agent cannot make cgroups (${describeError(error)})`,
    )
    if (typeof root === 'string') tree.obstacles[controller] = root
    else tree.roots[controller] = root
  }
  return tree
}

/** Removes a cgroup and those below it. One that still holds a process stays. */
export async function removeCgroup(path: string): Promise<void> {
  const entries = (await unlessMissing(readdir(path, { withFileTypes: true }))) ?? []
  for (const entry of entries) if (entry.isDirectory()) await removeCgroup(join(path, entry.name))
  await rmdir(path).catch((error) => {
    if (!['ENOENT', 'EBUSY'].includes(errorCode(error) ?? '')) throw error
  })
}
