import { useQuery } from '@tanstack/react-query'
import { CircleArrowUp, Pencil, Play, Square, Trash2 } from 'lucide-react'
import { type ReactNode, useId } from 'react'
import { keepsBackups } from '#client/workflows/backup-choice'
import { dependantsOf, describeDependants } from '#client/workflows/dependants'
import { api, apiOf } from '../data/api.ts'
import { useLive } from '../data/queries.ts'
import { linkTo, navigate } from '../data/route.ts'
import { ActionButton, ActionDialog, type DialogValues } from '../ui/actions.tsx'
import { Input } from '../ui/inputs.tsx'
import { Loaded } from '../ui/page.tsx'
import type { ServiceProps } from './props.ts'

function NewReleaseInput({ current }: { current: string }): ReactNode {
  const id = useId()
  const { data: releases = [] } = useQuery({ queryKey: ['releases'], queryFn: () => api.releases() })
  return (
    <>
      <Input
        name="release"
        label="New release"
        required
        list={id}
        hint="It must be supplied where the instances run."
      />
      <datalist id={id}>
        {releases.map(({ release }) => release !== current && <option key={release} value={release} />)}
      </datalist>
    </>
  )
}

function DependantsWarning({ service }: ServiceProps): ReactNode {
  const { owner, title } = service
  return (
    <Loaded query={useLive(['dependants', owner, title], () => dependantsOf(apiOf(owner), title))}>
      {(dependants) =>
        dependants.length > 0 && <p className="callout warning">{describeDependants(dependants, service)}</p>
      }
    </Loaded>
  )
}

export function LifeCycleActions({ service }: ServiceProps): ReactNode {
  const { title, owner, shared, state } = service
  const master = apiOf(owner)
  const section = shared ? 'sites' : 'services'
  async function setState(wanted: 'started' | 'stopped'): Promise<string> {
    await master.changeService(title, { state: wanted })
    return `${title} is being ${wanted}.`
  }
  async function upgrade({ release = '' }: DialogValues): Promise<string> {
    await master.upgrade(title, release.trim())
    return `${title} is being upgraded.`
  }
  async function destroy(): Promise<string> {
    await master.destroyService(title)
    navigate(linkTo([section]))
    return `${title} is being destroyed.`
  }
  return (
    <>
      <a className="button" href={linkTo([section, title, 'edit'], { owner })}>
        <Pencil /> Edit
      </a>
      {state === 'stopped' ? (
        <ActionButton label="Start" icon={<Play />} run={() => setState('started')} />
      ) : (
        <ActionDialog
          label="Stop"
          icon={<Square />}
          title={`Stop ${title}?`}
          confirm="Stop"
          run={() => setState('stopped')}
        >
          <p>
            It answers nobody until it is started again. Its {shared ? 'names and certificate' : 'data and backups'}{' '}
            stay.
          </p>
          <DependantsWarning service={service} />
        </ActionDialog>
      )}
      <ActionDialog label="Upgrade" icon={<CircleArrowUp />} title={`Upgrade ${title}`} confirm="Upgrade" run={upgrade}>
        <p>
          It runs <code>{service.release}</code>. It keeps its data and parameters, and may restart.
        </p>
        <NewReleaseInput current={service.release} />
      </ActionDialog>
      <ActionDialog
        label="Destroy"
        icon={<Trash2 />}
        look="danger"
        title={`Destroy ${title}?`}
        confirm="Destroy"
        isDangerous
        confirmText={title}
        run={destroy}
      >
        <p className="callout error">
          {shared ? 'This gives up its names, and deletes its certificate.' : 'This deletes all its data.'} It cannot be
          undone.
        </p>
        <DependantsWarning service={service} />
        {keepsBackups(service) && (
          <p>
            Its backups stay for 7 days. Until then, <code>slapstack backup clone</code> makes a new service from one.
          </p>
        )}
      </ActionDialog>
    </>
  )
}
