import type { State } from '#types/service'
import { defineRecipe, FLAG, linkOf, type Recipe } from '../recipe.ts'
import { guardOptions, isTrue, NotReady, type Options, prefixed, withPrefix, wordsOf } from '../values.ts'
import { AS_JSON, type Encoding, flat, serialised } from './encodings.ts'

const OPTIONS = {
  name: { description: "The child's title.", required: true },
  'software-url': { description: "By default this instance's release." },
  'software-type': { description: 'By default `default`.' },
  shared: { description: 'Whether it is a shared instance.', ...FLAG },
  state: { description: 'By default `started`.', pattern: /^(started|stopped|destroyed)$/, expected: 'a state' },
  'config-KEY': { description: 'A parameter.' },
  'sla-KEY': { description: 'A key of the SLA.' },
  config: { description: 'Parameters, as a map.', type: 'map' },
  sla: { description: 'The SLA, as a map.', type: 'map' },
  return: { description: 'The connection values to wait for. The parts that do not depend on them still run.' },
} as const

function describe(isOptional: boolean, { suffix }: Encoding): string {
  if (suffix) return AS_JSON
  return isOptional ? 'The same, but it never waits: a missing value is empty.' : 'Requests a child instance.'
}

function request(encoding: Encoding, isOptional: boolean): Recipe {
  const { suffix, encode, decode } = encoding
  return defineRecipe({
    name: `slapos.cookbook:request${isOptional ? 'optional' : ''}${suffix}`,
    description: describe(isOptional, encoding),
    options: OPTIONS,
    adds: { 'connection-KEY': 'Each value that the child has published.', 'instance-guid': "The child's guid." },
    async install(options, part) {
      const link = linkOf(part)
      const expected = wordsOf(options.return)
      const blanks = Object.fromEntries(expected.map((key) => [key, '']))
      const wanted = {
        release: options['software-url'] ?? link.detail.release,
        type: options['software-type'],
        shared: isTrue(options.shared),
        state: options.state as State | undefined,
        parameters: encode({ ...options.config, ...withPrefix(options as Options, 'config-') }),
        sla: flat.encode({ ...options.sla, ...withPrefix(options as Options, 'sla-') }),
      }
      const child = await link.request(options.name, wanted, encode(blanks))
      const connection = decode(child?.connection ?? {})
      const missing = expected.filter((key) => !Object.hasOwn(connection, key))
      if (child && !isOptional && missing.length > 0) {
        throw new NotReady(`Waiting for ${child.title} to publish ${missing.join(', ')}.`)
      }
      return guardOptions({
        ...prefixed({ ...blanks, ...connection }, 'connection-'),
        'instance-guid': child?.guid ?? '',
      })
    },
  })
}

export const requestRecipes = [false, true].flatMap((isOptional) => [
  request(flat, isOptional),
  request(serialised, isOptional),
])
