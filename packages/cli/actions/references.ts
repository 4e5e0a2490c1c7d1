import { routesOf } from '#client/apis/openapi'
import { parameterReference } from '#profile/schemas/parameter-reference'
import { formatCount } from '#runtime/formats/units'
import { paragraphs } from '../terminal/output.ts'
import { listing } from '../terminal/tables.ts'
import type { Session } from './session.ts'

export async function listReleasesCommand({ master, show }: Session): Promise<void> {
  const releases = await master.releases()
  const rows = releases.map(({ release, computers }) => [release, `${computers}`])
  show(releases, listing(['RELEASE', 'COMPUTERS'], rows, 'No release is supplied.'))
}

export async function showReleaseCommand({ master, show }: Session, url: string): Promise<void> {
  const release = await master.release(url)
  const reference = parameterReference(release) || 'It has no schemas, so its parameters are not known.'
  show(release, paragraphs(`${url} is supplied on ${formatCount(release.computers, 'computer')}.`, reference))
}

export async function listRoutesCommand({ master, show }: Session): Promise<void> {
  const description = await master.openApi()
  const rows = routesOf(description).map(({ method, path, summary }) => [method, path, summary])
  show(description, listing(['METHOD', 'PATH', 'DOES'], rows, ''))
}
