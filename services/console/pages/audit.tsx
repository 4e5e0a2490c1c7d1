import { type ReactNode, useState } from 'react'
import { Events } from '../ui/events.tsx'
import { Checkbox, SearchBox } from '../ui/inputs.tsx'
import { PageLayout } from '../ui/page.tsx'

export function AuditPage(): ReactNode {
  const [subject, setSubject] = useState('')
  const [routine, setRoutine] = useState(false)
  return (
    <PageLayout title="Audit trail" summary="Who changed what, the latest first.">
      <div className="row">
        <SearchBox label="A subject's id, such as COMP-1" value={subject} onSearch={setSubject} />
        <Checkbox label="Also what the cluster did by itself" checked={routine} onChange={() => setRoutine(!routine)} />
      </div>
      <div className="card">
        <Events query={{ subject: subject.trim().toUpperCase() || undefined, routine }} />
      </div>
    </PageLayout>
  )
}
