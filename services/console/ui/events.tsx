import type { ReactNode } from 'react'
import type { AuditQuery } from '#types/event'
import { api } from '../data/api.ts'
import { AbsoluteTime } from './badges.tsx'
import { PagedTable } from './table.tsx'

export function Events({ query }: { query: AuditQuery }): ReactNode {
  return (
    <PagedTable
      source={['events', query]}
      read={(page) => api.audit({ ...query, ...page })}
      keyOf={({ id }) => id}
      empty="Nothing is on record."
      columns={{
        When: ({ at }) => <AbsoluteTime at={at} />,
        Who: ({ actor }) => <span className="unbroken">{actor}</span>,
        What: ({ action }) => <span className="unbroken">{action.replace(/[.-]/g, ' ')}</span>,
        Subject: ({ title, subject }) => (
          <>
            <bdi>{title}</bdi> {title !== subject && <span className="muted unbroken">{subject}</span>}
          </>
        ),
        Detail: ({ detail }) => <span className="muted">{detail}</span>,
      }}
    />
  )
}
