import { useQuery } from '@tanstack/react-query'
import type { ReactNode } from 'react'
import { withParameters } from '#client/workflows/parameters'
import type { ServiceView } from '#types/service'
import { apiOf } from '../data/api.ts'
import { serviceLink } from '../data/route.ts'
import { Loaded, PageLayout } from '../ui/page.tsx'
import { ParameterForm } from './form.tsx'
import { READ_ONCE, useRelease } from './releases.ts'
import type { ServiceSettings } from './state.ts'

function Editor({ service }: { service: ServiceView }): ReactNode {
  const { title, owner, type, shared } = service
  async function save(edit: (settings: ServiceSettings) => ServiceSettings): Promise<ServiceView> {
    const latest = await apiOf(owner).service(title)
    return apiOf(owner).requestService(title, { ...withParameters(latest, {}), ...edit(latest) })
  }
  return (
    <Loaded query={useRelease(service.release)}>
      {(release) => (
        <ParameterForm
          release={release}
          type={type}
          shared={shared}
          save={save}
          stored={service}
          submitLabel="Save"
          cancelLink={serviceLink(service)}
        />
      )}
    </Loaded>
  )
}

export function EditPage({ title, owner }: { title: string; owner?: string }): ReactNode {
  const query = useQuery({
    queryKey: ['edited', owner, title],
    queryFn: () => apiOf(owner).service(title),
    ...READ_ONCE,
  })
  return (
    <PageLayout title={`Edit ${title}`} summary="Only what you change is saved. An empty field takes its default.">
      <Loaded query={query}>{(service) => <Editor service={service} />}</Loaded>
    </PageLayout>
  )
}
