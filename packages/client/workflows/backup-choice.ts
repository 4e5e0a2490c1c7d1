import { UserError } from '#runtime/errors'
import type { Backup, Backups } from '#types/backup'

export interface BackupWish {
  title: string
  /** A number, or "latest". */
  id: string
  group?: string
}

function find({ versions }: Backups, group: string, id: string): Backup | undefined {
  const own = versions.filter((version) => version.group === group)
  return id === 'latest' ? own.findLast(({ damage }) => !damage) : own.find((version) => `${version.id}` === id)
}

function noBackup({ groups }: Backups, { title, id }: BackupWish, group?: string): UserError {
  const isOneOfSeveral = groups.length > 1
  const ofGroup = isOneOfSeveral ? ` of the group ${JSON.stringify(group)}` : ''
  const remedy = isOneOfSeveral
    ? 'Each group has its own, so name one with --group.'
    : 'A stopped service must be started first.'
  return new UserError({
    code: 'NO_BACKUP',
    message: `No running PBS of ${JSON.stringify(title)} holds a backup ${JSON.stringify(id)}${ofGroup}.`,
    remedy: `"slapstack backup list" shows the ids. ${remedy}`,
  })
}

/** One backup of the named group, or of each. A group is never left out silently. */
export function chooseBackups(backups: Backups, wish: BackupWish): Backup[] {
  const groups = wish.group === undefined ? backups.groups : [wish.group]
  if (groups.length === 0) throw noBackup(backups, wish)
  return groups.map((group) => {
    const found = find(backups, group, wish.id)
    if (!found) throw noBackup(backups, wish, group)
    return found
  })
}

/** A clone needs the data of every group. Where one is named, the others give their backups that are nearest in time. */
export function chooseForClone(backups: Backups, wish: BackupWish): Backup[] {
  const chosen = chooseBackups(backups, wish)
  const time = Date.parse(chosen[0]?.takenAt ?? '')
  const distance = ({ takenAt }: Backup): number => Math.abs(Date.parse(takenAt) - time)
  return backups.groups.map((group) => {
    const intact = backups.versions.filter((version) => version.group === group && !version.damage)
    const found =
      chosen.find((version) => version.group === group) ?? intact.sort((a, b) => distance(a) - distance(b))[0]
    if (!found) throw noBackup(backups, { ...wish, id: 'latest' }, group)
    return found
  })
}
