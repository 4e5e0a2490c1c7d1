import { readFile } from 'node:fs/promises'
import { join, relative } from 'node:path'

export const CONTROLLERS = ['memory', 'cpu', 'pids'] as const
export type Controller = (typeof CONTROLLERS)[number]

/** A cgroup in the hierarchy that has a controller. In version 2, one hierarchy has them all. */
export interface CgroupFolder {
  version: 1 | 2
  path: string
}

interface Mount {
  type: string
  root: string
  target: string
  options: string[]
}

function parseMounts(mountinfo: string): Mount[] {
  return mountinfo.split('\n').flatMap((line) => {
    const [before = '', after = ''] = line.split(' - ')
    const [, , , root = '', target = ''] = before.split(' ')
    const [type = '', , options = ''] = after.split(' ')
    return type.startsWith('cgroup') ? { type, root, target, options: options.split(',') } : []
  })
}

/** Returns a process's cgroup for a controller, from the text of /proc/PID/cgroup and of /proc/self/mountinfo. */
export function locateCgroup(controller: Controller, membership: string, mountinfo: string): CgroupFolder | undefined {
  const memberships = membership.split('\n').map((line) => /^\d+:([^:]*):(.*)$/.exec(line) ?? [])
  const ofVersion1 = memberships.find(([, controllers]) => controllers?.split(',').includes(controller))
  const [, , cgroup] = ofVersion1 ?? memberships.find(([, controllers]) => controllers === '') ?? []
  // A process outside its own cgroup namespace has a path that leads upwards.
  if (cgroup === undefined || cgroup.startsWith('/..')) return undefined
  // A later mount hides an earlier one, and in a container a mount may show only a part of its hierarchy.
  const mount = parseMounts(mountinfo).findLast(
    ({ type, root, options }) =>
      (ofVersion1 ? options.includes(controller) : type === 'cgroup2') && !relative(root, cgroup).startsWith('..'),
  )
  return mount && { version: ofVersion1 ? 1 : 2, path: join(mount.target, relative(mount.root, cgroup)) }
}

export async function ownCgroup(controller: Controller): Promise<CgroupFolder | undefined> {
  const [membership = '', mountinfo = ''] = await Promise.all(
    ['cgroup', 'mountinfo'].map((name) => readFile(`/proc/self/${name}`, 'utf8').catch(() => '')),
  )
  return locateCgroup(controller, membership, mountinfo)
}
