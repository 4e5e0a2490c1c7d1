import type { ReactNode } from 'react'
import { describeDrill, describeReplication } from '#client/workflows/replication'
import type { Standby } from '#types/backup'
import type { GroupView } from '#types/failover'
import type { InstanceView } from '#types/service'
import { apiOf } from '../data/api.ts'
import { ActionButton, ActionDialog } from '../ui/actions.tsx'
import { AbsoluteTime, RelativeTime, StatusBadge } from '../ui/badges.tsx'
import { Card } from '../ui/page.tsx'
import { Table } from '../ui/table.tsx'
import { type PromotionProps, SwitchoverButton, TakeoverButton } from './promotion.tsx'
import type { ServiceProps } from './props.ts'

interface Props extends ServiceProps {
  group: GroupView
  /** The PBSes' reports on their standbys. The list is undefined until the PBSes have answered. */
  standbys: Standby[] | undefined
}

interface ReplicaRow {
  instance: InstanceView
  isActive: boolean
  report?: Standby
}

function replicaRows({ service, group, standbys }: Props): ReplicaRow[] {
  const members = service.instances.flatMap((instance): ReplicaRow[] => {
    if (instance.guid === group.active) return [{ instance, isActive: true }]
    const standby = group.standbys.find(({ guid }) => guid === instance.guid)
    return standby
      ? [{ instance, isActive: false, report: standbys?.find(({ pbsGuid }) => pbsGuid === standby.pbs) }]
      : []
  })
  return members.sort((a, b) => Number(b.isActive) - Number(a.isActive))
}

function describeData({ instance, isActive, report }: ReplicaRow, { replication }: GroupView): ReactNode {
  if (isActive) return 'Live'
  if (replication) {
    const isFollowing = instance.status !== 'error' && replication.following.includes(instance.guid)
    return isFollowing ? 'Follows the log' : 'Does not follow the log'
  }
  if (!report) return 'Not known'
  return (
    <>
      {report.appliedTakenAt ? (
        <>
          Backup {report.applied}, taken <RelativeTime at={report.appliedTakenAt} />
        </>
      ) : (
        'No backup yet'
      )}
      {report.failure && <p className="error-text verbatim">{report.failure}</p>}
    </>
  )
}

function FailoverControls({ service: { owner, title }, group: { failover, epoch, isUnsure } }: Props): ReactNode {
  async function pause(isPaused: boolean): Promise<string> {
    await apiOf(owner).pauseFailover(title, isPaused)
    return `Automatic failover is ${isPaused ? 'paused' : 'on again'}.`
  }
  async function confirm(): Promise<string> {
    await apiOf(owner).confirmFailover(title)
    return 'The active instance is confirmed.'
  }
  return (
    <>
      <span className="muted">
        Epoch {epoch} · failover is {failover}
      </span>
      {isUnsure && (
        <ActionDialog label="Confirm" title="Confirm the active instance?" confirm="Confirm" isDangerous run={confirm}>
          <p>
            The master was restored, and not all standbys have confirmed the active instance. If one was promoted after
            the master's backup and can still run, confirming makes two writers.
          </p>
        </ActionDialog>
      )}
      {failover !== 'manual' && (
        <ActionButton
          label={failover === 'paused' ? 'Resume' : 'Pause'}
          of="automatic failover"
          run={() => pause(failover !== 'paused')}
        />
      )}
    </>
  )
}

export function ReplicasCard(props: Props): ReactNode {
  const { service, group } = props
  const summary = [describeReplication(group), describeDrill(group)].filter(Boolean).join(' ')
  function promotionButtons({ instance, isActive, report }: ReplicaRow): ReactNode {
    const promotion: PromotionProps = { service, group, to: instance, takenAt: report?.appliedTakenAt ?? undefined }
    return (
      !isActive && (
        <>
          <SwitchoverButton {...promotion} /> <TakeoverButton {...promotion} />
        </>
      )
    )
  }
  return (
    <Card
      title={service.groups.length > 1 ? `Replicas of ${group.name}` : 'Replicas'}
      actions={<FailoverControls {...props} />}
    >
      {group.warnings.map((warning) => (
        <p key={warning} className="callout warning verbatim">
          {warning}
        </p>
      ))}
      {summary && <p className="padded">{summary}</p>}
      {group.underWay && <p className="padded">Under way: {group.underWay}.</p>}
      <Table
        rows={replicaRows(props)}
        keyOf={({ instance }) => instance.guid}
        empty="Its members are not deployed yet."
        columns={{
          Instance: ({ instance }) => <strong>{instance.title}</strong>,
          Role: ({ isActive }) => (isActive ? 'Active' : 'Standby'),
          Computer: ({ instance }) => <span className="unbroken">{instance.computer ?? '–'}</span>,
          Status: ({ instance }) => <StatusBadge {...instance} />,
          Data: (row) => describeData(row, group),
          Actions: promotionButtons,
        }}
      />
      {group.decisions.length > 0 && (
        <details className="padded decisions">
          <summary>The latest decisions</summary>
          {group.decisions.toReversed().map(({ at, text }) => (
            <p key={`${at} ${text}`}>
              <span className="muted">
                <AbsoluteTime at={at} />
              </span>{' '}
              {text}
            </p>
          ))}
        </details>
      )}
    </Card>
  )
}
