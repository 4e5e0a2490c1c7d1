import type { ReactNode } from 'react'
import { serviceCommand } from '#client/command-lines'
import { chooseForClone } from '#client/workflows/backup-choice'
import { cloneService } from '#client/workflows/clone'
import type { WaitOptions } from '#client/workflows/waiting'
import { MINUTE } from '#runtime/time'
import type { Backup, Backups } from '#types/backup'
import { apiOf } from '../data/api.ts'
import { useMe } from '../data/queries.ts'
import { ActionButton, ActionDialog, type Answers } from '../ui/actions.tsx'
import { Moment } from '../ui/badges.tsx'
import { Input } from '../ui/inputs.tsx'
import { Snippet } from '../ui/values.tsx'
import type { OfService } from './props.ts'

function save(file: Blob, name: string): void {
  const link = Object.assign(document.createElement('a'), { href: URL.createObjectURL(file), download: name })
  link.click()
  setTimeout(() => URL.revokeObjectURL(link.href), MINUTE)
}

interface Props extends OfService {
  backups: Backups
  version: Backup
}

export function Restoration({ service, backups, version: { id, group, takenAt } }: Props): ReactNode {
  const { title, owner } = service
  const me = useMe().data
  async function clone({ into = '' }: Answers, patience: WaitOptions): Promise<string> {
    const wish = { title, backups: chooseForClone(backups, { title, id: `${id}`, group }), into }
    const { applied } = await cloneService(apiOf(owner), wish, patience)
    const warnings = applied.flatMap((version) => version.warnings ?? [])
    return [`The new service ${into} runs with the data of backup ${id}.`, ...warnings].join(' ')
  }
  async function download(): Promise<undefined> {
    save(await apiOf(owner).backupFiles(title, id, group), `${title}-${id}.tar`)
  }
  return (
    <>
      <ActionDialog
        label="Restore"
        of={`backup ${id}`}
        look="quiet"
        title={`Restore backup ${id}`}
        confirm="Restore"
        run={clone}
      >
        <p className="callout ok">
          Nothing is lost: {title} is not touched. A new service starts with the data of <Moment at={takenAt} />, and
          lacks what was written since.
        </p>
        <Input name="into" label="Title of the new service" required defaultValue={`${title}-restored`} />
        <p className="muted">Or write its files to a folder, checked against their manifest:</p>
        <Snippet
          name="the restore command"
          text={`${serviceCommand(`backup restore --to backup-${id}`, service, me?.name)} ${id}`}
        />
      </ActionDialog>
      <ActionButton label="Download" of={`backup ${id}`} look="quiet" run={download} />
    </>
  )
}
