import * as Value from 'typebox/value'
import { didYouMean } from '#profile/suggest'
import { describeError, UserError } from '#runtime/errors'
import { FLAG_PATTERN, isTrue } from '#runtime/formats/flags'
import { decodeText } from '#runtime/formats/text'
import { withoutEmpty } from '#runtime/maps'
import { readUserFile } from '#runtime/system/user-file'
import { Title } from '#types/common'
import { LIMIT_NAMES, withLimits } from '#types/limit-text'
import type { Limits } from '#types/limits'
import { InstanceRequest, State } from '#types/service'
import { YamlText } from '../parameters/yaml.ts'

/** Describes one service as the file wants it to be. */
export interface ServiceSpec {
  title: string
  request: Required<Omit<InstanceRequest, 'replica'>>
  /** If the file does not set `open`, the service keeps its value. */
  open: boolean | undefined
}

const MAX_FILE_BYTES = 8 * 1024 * 1024
const FIELDS = ['release', 'type', 'shared', 'state', 'parameters', 'secrets', 'links', 'sla', 'open', ...LIMIT_NAMES]

/**
 * Returns the known fields of a map. Their names may be in any letter case, and fields that start with "x-" are
 * ignored.
 */
function fieldsOf(yaml: YamlText, item: unknown, name: string, known: string[]): Map<string, unknown> {
  const fields = new Map<string, unknown>()
  for (const [written, value] of yaml.entries(item, name)) {
    const key = written.toLowerCase()
    if (key.startsWith('x-')) continue
    if (!known.includes(key)) {
      const hint = didYouMean(key, known) || ` It takes: ${known.join(', ')}.`
      throw yaml.errorAt(value, `${name} has the unknown field ${JSON.stringify(written)}.${hint}`)
    }
    if (fields.has(key)) throw yaml.errorAt(value, `${name} has "${key}" twice`)
    fields.set(key, value)
  }
  return fields
}

function flagOf(yaml: YamlText, item: unknown): boolean | undefined {
  const text = yaml.text(item)
  if (text === '') return undefined
  if (FLAG_PATTERN.test(text)) return isTrue(text)
  throw yaml.errorAt(item, `${JSON.stringify(text)} is neither true nor false`)
}

function stateOf(yaml: YamlText, item: unknown): State {
  const state = yaml.text(item).toLowerCase() || 'started'
  if (Value.Check(State, state)) return state
  throw yaml.errorAt(item, `the state must be one of: ${State.enum.join(', ')}`)
}

function limitsOf(yaml: YamlText, fields: Map<string, unknown>): Limits {
  let limits: Limits = {}
  for (const name of LIMIT_NAMES) {
    const text = yaml.text(fields.get(name))
    try {
      limits = withLimits(limits, { [name]: text })
    } catch (error) {
      throw yaml.errorAt(fields.get(name), describeError(error))
    }
  }
  return limits
}

function specOf(yaml: YamlText, title: string, item: unknown): ServiceSpec {
  const name = JSON.stringify(title.slice(0, 255))
  const fields = fieldsOf(yaml, item, name, FIELDS)
  const mapOf = (key: string): Record<string, string> =>
    fields.get(key) ? yaml.textMap(fields.get(key), `"${key}" of ${name}`) : {}
  const request = {
    release: yaml.text(fields.get('release')),
    type: yaml.text(fields.get('type')).replace(/^(RootSoftwareInstance)?$/, 'default'),
    shared: flagOf(yaml, fields.get('shared')) ?? false,
    state: stateOf(yaml, fields.get('state')),
    parameters: mapOf('parameters'),
    secrets: withoutEmpty(mapOf('secrets')),
    links: withoutEmpty(mapOf('links')),
    sla: mapOf('sla'),
    limits: limitsOf(yaml, fields),
  }
  if (request.release === '') throw yaml.errorAt(item, `${name} has no release`)
  const [badTitle] = Value.Errors(Title, title)
  if (badTitle) throw yaml.errorAt(item, `the title ${name} ${badTitle.message}`)
  const [badField] = Value.Errors(InstanceRequest, request)
  if (badField) throw yaml.errorAt(item, `${badField.instancePath.slice(1)} of ${name} ${badField.message}`)
  return { title, request, open: flagOf(yaml, fields.get('open')) }
}

export function parseServiceFile(text: string): ServiceSpec[] {
  const yaml = new YamlText(text)
  const services = fieldsOf(yaml, yaml.root, 'the file', ['services']).get('services')
  return [...yaml.entries(services, '"services"')].map(([title, item]) => specOf(yaml, title, item))
}

export async function readServiceFile(path: string): Promise<ServiceSpec[]> {
  const text = decodeText(await readUserFile(path, MAX_FILE_BYTES), path)
  try {
    return parseServiceFile(text)
  } catch (cause) {
    throw new UserError({
      code: 'BAD_SERVICE_FILE',
      message: `${path}: ${(cause as Error).message.replace(/(?<![.?])$/, '.')}`,
      remedy: 'Nothing was changed. Correct the file and try again.',
      cause,
    })
  }
}
