import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { withoutEmpty } from '#runtime/maps'
import { formatHost, splitUrls } from '#runtime/system/address'
import type { RunOrder } from '#types/profile-run'
import { guard } from '../escaping/taint.ts'
import type { Options } from '../escaping/values.ts'

export type InstanceOrder = NonNullable<RunOrder['instance']>

function instanceSections({ detail, masterUrl, keyFile, certFile, caFile }: InstanceOrder): Record<string, Options> {
  const address = detail.address ?? ''
  const connection = {
    'computer-id': detail.computer,
    'partition-id': detail.partition,
    'server-url': splitUrls(masterUrl)[0],
    'software-release-url': detail.release,
    'key-file': keyFile,
    'cert-file': certFile,
  }
  return {
    'slap-connection': {
      ...connection,
      'requested-state': detail.state,
      'server-urls': splitUrls(masterUrl).join(' '),
      'ca-file': caFile,
      'shared-part-list': '',
      'build-time-part-list': '',
    },
    slap_connection: Object.fromEntries(
      Object.entries(connection).map(([key, value]) => [key.replaceAll('-', '_'), value]),
    ),
    'slap-instance': {
      guid: detail.guid,
      address: detail.hiddenAddress ?? address,
      host: formatHost(detail.hiddenAddress ?? address),
      'fixed-address': address,
      'fixed-host': formatHost(address),
    },
    'slap-parameter': withoutEmpty(detail.parameters),
    'storage-configuration': { 'storage-home': '' },
    'network-information': { 'global-ipv4-network': '' },
  }
}

/** Parameters can be megabytes, and many profiles read them through a recipe instead. */
function guardedOnUse(options: Options): Options {
  const properties = Object.entries(options).map(([key, value]) => {
    return [guard(key), { enumerable: true, get: () => (typeof value === 'string' ? guard(value) : value) }]
  })
  return Object.defineProperties({}, Object.fromEntries(properties))
}

function foldersOf({ directory, instance }: RunOrder): Record<string, string> {
  return {
    'parts-directory': join(directory, 'parts'),
    'bin-directory': join(directory, instance ? 'sbin' : 'bin'),
    'eggs-directory': join(directory, 'eggs'),
    'develop-eggs-directory': join(directory, 'develop-eggs'),
  }
}

/** The folders of `[buildout]` exist once a profile names them. No option means all of them. */
export async function makeGivenFolders(order: RunOrder, section: string, option?: string): Promise<void> {
  if (section !== 'buildout') return
  for (const [name, path] of Object.entries(foldersOf(order)))
    if (name === (option ?? name)) await mkdir(path, { recursive: true })
}

/** The sections that the node gives a profile. */
export function givenSections(order: RunOrder): Map<string, Options> {
  const { directory, tools, instance } = order
  const buildout = { directory, ...foldersOf(order), ...(instance && { offline: 'true' }) }
  const sections = { buildout, slapstack: tools, ...(instance && instanceSections(instance)) }
  return new Map(Object.entries(sections).map(([name, options]) => [name, guardedOnUse(options)]))
}

/** Whether this use of a section needs the instance's key, which is made only then. */
export function needsKey(section: string, option?: string): boolean {
  return /^slap[-_]connection$/.test(section) && /^(key|cert|ca)[-_]file$/.test(option ?? 'key-file')
}
