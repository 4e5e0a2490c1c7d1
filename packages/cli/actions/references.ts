import { routesOf } from '#client/apis/openapi'
import { parameterReference } from '#profile/schemas/parameter-reference'
import { formatCount } from '#runtime/formats/units'
import { paragraphs } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import type { CommandContext } from './context.ts'

export async function listReleasesCommand({ master, show }: CommandContext): Promise<void> {
  const releases = await master.releases()
  const rows = releases.map(({ release, computers }) => [release, `${computers}`])
  show(releases, tableOrMessage(['RELEASE', 'COMPUTERS'], rows, 'No release is supplied.'))
}

export async function showReleaseCommand({ master, show }: CommandContext, url: string): Promise<void> {
  const release = await master.release(url)
  const reference = parameterReference(release) || 'It has no schemas, so its parameters are not known.'
  show(release, paragraphs(`${url} is supplied on ${formatCount(release.computers, 'computer')}.`, reference))
}

export async function listRoutesCommand({ master, show }: CommandContext): Promise<void> {
  const description = await master.openApi()
  const rows = routesOf(description).map(({ method, path, summary }) => [method, path, summary])
  show(description, tableOrMessage(['METHOD', 'PATH', 'DOES'], rows, ''))
}
