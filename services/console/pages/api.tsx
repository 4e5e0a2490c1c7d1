import { useQuery } from '@tanstack/react-query'
import { type ReactNode, useState } from 'react'
import { type ApiRoute, routesOf } from '#client/apis/openapi'
import { api } from '../data/api.ts'
import { Prose, SearchBox } from '../ui/inputs.tsx'
import { Card, Empty, Loaded, PageLayout } from '../ui/page.tsx'
import { Table } from '../ui/table.tsx'

function RouteEntry({ method, path, summary, callers, input, output }: ApiRoute): ReactNode {
  return (
    <details className="route">
      <summary>
        <span className={`method ${method}`}>{method}</span> <code>{path}</code>{' '}
        <span className="muted">{summary}</span>
      </summary>
      <p className="muted">For: {callers}</p>
      <Table
        rows={[...input, ...output]}
        keyOf={({ name, place }) => `${place} ${name}`}
        empty="It has no fields."
        columns={{
          Field: ({ name }) => <code>{name}</code>,
          In: ({ place }) => place,
          Type: ({ type }) => type,
          Meaning: ({ description }) => <Prose text={description} />,
        }}
      />
    </details>
  )
}

function RoutesByTopic({ routes }: { routes: ApiRoute[] }): ReactNode {
  if (routes.length === 0) return <Empty>No route matches that search.</Empty>
  return [...Map.groupBy(routes, ({ topic }) => topic)].map(([topic, members]) => (
    <Card key={topic} title={topic}>
      {members.map((route) => (
        <RouteEntry key={`${route.method} ${route.path}`} {...route} />
      ))}
    </Card>
  ))
}

export function ApiPage(): ReactNode {
  const query = useQuery({ queryKey: ['routes'], queryFn: async () => routesOf(await api.openApi()) })
  const [search, setSearch] = useState('')
  const matches = ({ method, path, summary }: ApiRoute): boolean =>
    `${method} ${path} ${summary}`.toLowerCase().includes(search.trim().toLowerCase())
  const summary =
    'The console is built on it. Send a token as `Authorization: Bearer TOKEN`. The OpenAPI description is at `/v1/openapi.json`.'
  return (
    <PageLayout title="REST API" summary={<Prose text={summary} />}>
      <SearchBox label="Search the routes" value={search} onSearch={setSearch} />
      <Loaded query={query}>{(routes) => <RoutesByTopic routes={routes.filter(matches)} />}</Loaded>
    </PageLayout>
  )
}
