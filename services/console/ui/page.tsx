import type { UseQueryResult } from '@tanstack/react-query'
import { type ReactNode, useEffect, useId, useRef } from 'react'
import { isUnreachable } from '#client/transport/refusals'
import { describeError } from '#runtime/errors'

interface PageProps {
  title: string
  badge?: ReactNode
  summary?: ReactNode
  actions?: ReactNode
  children: ReactNode
}

/** Its heading takes the focus, so that a keyboard and a screen reader start on the new page. */
export function Page({ title, badge, summary, actions, children }: PageProps): ReactNode {
  const heading = useRef<HTMLHeadingElement>(null)
  useEffect(() => {
    document.title = `${title} · slapstack`
    heading.current?.focus({ preventScroll: true })
    scrollTo(0, 0)
  }, [title])
  return (
    <>
      <div className="page-head">
        <div>
          <div className="row">
            <h1 ref={heading} tabIndex={-1}>
              {title}
            </h1>
            {badge}
          </div>
          {summary && <p className="muted">{summary}</p>}
        </div>
        <div className="row">{actions}</div>
      </div>
      <div className="stack">{children}</div>
    </>
  )
}

export function Card({
  title,
  actions,
  children,
}: {
  title: string
  actions?: ReactNode
  children: ReactNode
}): ReactNode {
  const id = useId()
  return (
    <section className="card" aria-labelledby={id}>
      <div className="card-head">
        <h2 id={id}>{title}</h2>
        <div className="row">{actions}</div>
      </div>
      {children}
    </section>
  )
}

export function Empty({ children }: { children: ReactNode }): ReactNode {
  return <p className="empty">{children}</p>
}

export function Problem({ error }: { error: unknown }): ReactNode {
  if (!error) return null
  return (
    <p role="alert" className="callout error verbatim">
      {describeError(error)}
    </p>
  )
}

/** What was read stays on the page while the master is out of reach. */
export function Loaded<Data>(props: { query: UseQueryResult<Data>; children: (data: Data) => ReactNode }): ReactNode {
  const { data, error } = props.query
  if (data !== undefined && (!error || isUnreachable(error))) return props.children(data)
  return error ? <Problem error={error} /> : <p className="empty loading">Loading…</p>
}

/** The same, for what a whole page is made of. */
export function LoadedPage<Data>(props: Parameters<typeof Loaded<Data>>[0] & { title: string }): ReactNode {
  const { data, error } = props.query
  if (!error || (data !== undefined && isUnreachable(error))) return <Loaded {...props} />
  return (
    <Page title={props.title}>
      <Problem error={error} />
    </Page>
  )
}

export function Facts({ facts }: { facts: [name: string, value: ReactNode][] }): ReactNode {
  return (
    <dl className="facts">
      {facts.map(([name, value]) => (
        <div key={name}>
          <dt>{name}</dt>
          <dd>{value}</dd>
        </div>
      ))}
    </dl>
  )
}

/** What may be wider than the screen. A keyboard can scroll it. */
export function Scroller({ label, children }: { label: string; children: ReactNode }): ReactNode {
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: a box that scrolls must take the focus
    <figure className="scroller" tabIndex={0} aria-label={label}>
      {children}
    </figure>
  )
}
