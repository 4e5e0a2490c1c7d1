import { type ReactNode, useEffect, useLayoutEffect, useRef, useState } from 'react'
import { SECOND, sleep } from '#runtime/time'
import { api } from '../data/api.ts'
import { SearchBox, Select } from '../ui/inputs.tsx'
import { Empty, ErrorAlert } from '../ui/page.tsx'
import type { ServiceProps } from './props.ts'

const MAX_LINES = 2000
const MAX_LINE_LENGTH = 4000

interface Line {
  number: number
  source: string
  text: string
}

interface Tail {
  lines?: Line[]
  error?: unknown
}

async function follow(guid: string, signal: AbortSignal, show: (tail: Tail) => void): Promise<void> {
  let after: string | undefined
  let lines: Line[] | undefined
  let count = 0
  while (!signal.aborted) {
    try {
      const { cursor, items } = await api.logs(guid, { after, lines: 200 })
      const added = items.flatMap(({ source, text: chunk }) =>
        chunk
          .replace(/\n$/, '')
          .split('\n')
          .map((text) => ({ number: count++, source, text: text.slice(0, MAX_LINE_LENGTH) })),
      )
      after = cursor
      if (!lines || added.length > 0) lines = [...(lines ?? []), ...added].slice(-MAX_LINES)
      show({ lines })
    } catch (error) {
      show({ lines, error })
    }
    await sleep(SECOND, signal)
  }
}

function Log({ guid, filter }: { guid: string; filter: string }): ReactNode {
  const [{ lines, error }, setTail] = useState<Tail>({})
  const view = useRef<HTMLDivElement>(null)
  const isAtEnd = useRef(true)
  useEffect(() => {
    const following = new AbortController()
    follow(guid, following.signal, setTail)
    return () => following.abort()
  }, [guid])
  // The view follows new lines, unless the user has scrolled back.
  useLayoutEffect(() => {
    if (isAtEnd.current) view.current?.scrollTo(0, view.current.scrollHeight)
  })
  const shown = lines?.filter(({ source, text }) => `${source} ${text}`.toLowerCase().includes(filter.toLowerCase()))
  return (
    <>
      <ErrorAlert error={error} />
      <div
        ref={view}
        className="log"
        role="log"
        aria-label="Output"
        // biome-ignore lint/a11y/noNoninteractiveTabindex: a box that scrolls must take the focus
        tabIndex={0}
        onScroll={({ currentTarget: box }) => {
          isAtEnd.current = box.scrollHeight - box.scrollTop - box.clientHeight < 20
        }}
      >
        {shown?.length === 0 && <p>No output{filter ? ' matches' : ' yet'}.</p>}
        {shown?.map(({ number, source, text }) => (
          <p key={number}>
            <span>{source}</span> {text}
          </p>
        ))}
      </div>
    </>
  )
}

export function LogsTab({ service }: ServiceProps): ReactNode {
  const instances = service.instances.filter(({ computer, host }) => computer && !host)
  const [chosen, choose] = useState(service.groups[0]?.active)
  const [filter, setFilter] = useState('')
  const instance = instances.find(({ guid }) => guid === chosen) ?? instances[0]
  if (!instance) return <Empty>It has no partition yet, and so no logs.</Empty>
  return (
    <>
      <div className="row bottom">
        <Select
          label="Instance"
          value={instance.guid}
          choices={instances.map(({ guid, title, computer }) => [guid, `${title} on ${computer}`])}
          onChange={(event) => choose(event.target.value)}
        />
        <SearchBox label="Filter the lines" value={filter} onSearch={setFilter} />
      </div>
      <Log key={instance.guid} guid={instance.guid} filter={filter} />
    </>
  )
}
