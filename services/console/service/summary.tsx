import type { ReactNode } from 'react'
import { Card, Empty } from '../ui/page.tsx'
import { Values } from '../ui/values.tsx'
import { CertificateCard } from './certificate.tsx'
import type { OfService } from './props.ts'
import { Tree } from './tree.tsx'

/** The instance's message says the same, with remedies. */
const REJECTIONS = 'request-error-list'
const WARNINGS = 'warning-list'

/** A frontend publishes these as JSON lists. */
function listIn(published: string | undefined): string[] {
  try {
    return [...new Set([JSON.parse(published ?? '[]')].flat().map(String))]
  } catch {
    return [published ?? '']
  }
}

function Remarks({ tone, title, texts }: { tone: string; title: string; texts: string[] }): ReactNode {
  if (texts.length === 0) return null
  return (
    <div className={`callout ${tone}`}>
      <h2>{title}</h2>
      <ul>
        {texts.map((text) => (
          <li key={text} className="verbatim">
            {text}
          </li>
        ))}
      </ul>
    </div>
  )
}

function Troubles({ service: { instances, connection, shared } }: OfService): ReactNode {
  const messagesOf = (wanted: string): string[] =>
    instances.flatMap(({ status, title, message }) => {
      if (status !== wanted || !message) return []
      return shared ? message : `${title}: ${message}`
    })
  return (
    <>
      <Remarks tone="error" title={shared ? 'Why it is rejected' : 'What fails'} texts={messagesOf('error')} />
      <Remarks tone="neutral" title="What it waits for" texts={messagesOf('pending')} />
      <Remarks tone="warning" title="Warnings" texts={[...listIn(connection[WARNINGS]), ...messagesOf('ok')]} />
    </>
  )
}

function NamesCard({ service: { domain, parameters, status } }: OfService): ReactNode {
  const names = new Set([domain ?? parameters.custom_domain, ...(parameters['server-alias'] ?? '').split(/\s+/)])
  const shown = [...names].filter(Boolean)
  if (shown.length === 0) return null
  return (
    <Card title={status === 'ok' ? 'Names' : 'Names asked for'}>
      <ul className="row padded">
        {shown.map((name) => (
          <li key={name} className="chip">
            {name}
          </li>
        ))}
      </ul>
    </Card>
  )
}

export function SummaryTab({ service }: OfService): ReactNode {
  const { [REJECTIONS]: _rejections, [WARNINGS]: _warnings, ...connection } = service.connection
  const urlFirst = { ...(connection.url && { url: connection.url }), ...connection }
  const isEmpty = (map: object): boolean => Object.keys(map).length === 0
  return (
    <>
      <Troubles service={service} />
      {service.shared ? <NamesCard service={service} /> : <Tree service={service} />}
      <CertificateCard service={service} />
      <Card title="Connection">
        {isEmpty(connection) ? <Empty>It has published nothing yet.</Empty> : <Values values={urlFirst} />}
      </Card>
      <Card title="Parameters">
        {isEmpty(service.parameters) ? <Empty>It uses the defaults.</Empty> : <Values values={service.parameters} />}
      </Card>
      {!isEmpty(service.sla) && (
        <Card title="Placement">
          <Values values={service.sla} />
        </Card>
      )}
    </>
  )
}
