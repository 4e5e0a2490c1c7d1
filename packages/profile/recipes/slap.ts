import * as Type from 'typebox'
import type { TextMap } from '#types/common'
import { HostedAnswer } from '#types/instance'
import { State } from '#types/service'
import { defineRecipe, linkOf, optionalMap, optionalText, type Recipe } from '../recipe.ts'
import { mapValues, NotReady, type Options, omit, textOf, withoutPrefix, withPrefix, wordsOf } from '../values.ts'

/** How structured values travel through the master, which holds flat text. */
interface Encoding {
  suffix: string
  encode(values: Options): TextMap
  decode(values: TextMap): Options
}

const flat: Encoding = { suffix: '', encode: (values) => mapValues(values, textOf), decode: (values) => values }

const serialised: Encoding = {
  suffix: '.serialised',
  encode: (values) => ({ _: JSON.stringify(values) }),
  decode: (values) => (values._ ? JSON.parse(values._) : values),
}

function prefixed(values: Options, prefix: string): Options {
  return Object.fromEntries(Object.entries(values).map(([key, value]) => [prefix + key, value]))
}

/** An empty parameter is no parameter. */
export function givenParameters(parameters: TextMap): TextMap {
  return Object.fromEntries(Object.entries(parameters).filter(([, value]) => value !== ''))
}

function slapConfiguration({ suffix, decode }: Encoding): Recipe {
  return defineRecipe({
    name: `slapos.cookbook:slapconfiguration${suffix}`,
    options: Type.Object({}),
    async install(options, part) {
      const { detail } = linkOf(part)
      const configuration = { ...withPrefix(options, 'configuration.'), ...decode(givenParameters(detail.parameters)) }
      return {
        configuration,
        ...prefixed(configuration, 'configuration.'),
        'slap-software-type': detail.type,
        'instance-state': detail.state,
        'instance-guid': detail.guid,
        'instance-title': detail.title,
        [detail.address?.includes(':') ? 'ipv6-random' : 'ipv4-random']: detail.address,
        'slave-instance-list': detail.hosted.map(({ guid, title, type, parameters }) => ({
          ...parameters,
          slave_reference: guid,
          slave_title: title,
          slap_software_type: type,
        })),
        children: detail.children,
      }
    },
  })
}

function request({ suffix, encode, decode }: Encoding): Recipe {
  return defineRecipe({
    name: `slapos.cookbook:request${suffix}`,
    options: Type.Object({
      name: Type.String(),
      'software-url': optionalText,
      'software-type': optionalText,
      shared: optionalText,
      state: Type.Optional(State),
      return: optionalText,
      config: optionalMap,
      sla: optionalMap,
    }),
    async install(options, part) {
      const link = linkOf(part)
      const child = await link.request(options.name, {
        release: options['software-url'] ?? link.detail.release,
        type: options['software-type'],
        shared: /^(y|yes|1|true)$/i.test(options.shared ?? ''),
        state: options.state,
        parameters: encode({ ...options.config, ...withPrefix(options, 'config-') }),
        sla: flat.encode({ ...options.sla, ...withPrefix(options, 'sla-') }),
      })
      if (!child) return {}
      const connection = decode(child.connection)
      const missing = wordsOf(options.return).filter((key) => !Object.hasOwn(connection, key))
      if (missing.length > 0) throw new NotReady(`Waiting for ${child.title} to publish ${missing.join(', ')}.`)
      return { ...prefixed(connection, 'connection-'), 'instance-guid': child.guid }
    },
  })
}

function publish({ suffix, encode, decode }: Encoding): Recipe {
  return defineRecipe({
    name: `slapos.cookbook:publish${suffix}`,
    options: Type.Object({ '-values': optionalMap }),
    async install(options, part) {
      const { publication } = linkOf(part)
      const values = { ...options['-values'], ...withoutPrefix(omit(options, 'recipe'), '-') }
      // Several parts may publish, so that a stack adds its keys to those of the software.
      publication.connection = encode({ ...decode(publication.connection ?? {}), ...values })
      return {}
    },
  })
}

const answerHosted = defineRecipe({
  name: 'slapstack:answer-hosted',
  options: Type.Object({ answers: Type.Array(HostedAnswer) }),
  async install({ answers }, part) {
    linkOf(part).publication.hosted = answers
    return {}
  },
})

const switchSoftwareType = defineRecipe({
  name: 'slapos.cookbook:switch-softwaretype',
  options: Type.Object({}),
  async install(options, part) {
    const { type } = linkOf(part).detail
    const profiles = new Map(Object.entries(omit(options, 'recipe')))
    const chosen = profiles.get(type) ?? (type === 'default' ? profiles.get('RootSoftwareInstance') : undefined)
    if (typeof chosen !== 'string') {
      throw new Error(
        `this release has no type ${JSON.stringify(type)}. Its types are: ${[...profiles.keys()].join(', ')}.`,
      )
    }
    // A bare "section:option" is looked up only now, so that the templates of other types are not rendered.
    const profile = /^[\w.-]+:[\w.-]+$/.test(chosen) ? textOf(await part.option(chosen)) : chosen
    await part.runProfile(part.locate(profile))
    return {}
  },
})

export const slapRecipes: Recipe[] = [
  ...[flat, serialised].flatMap((encoding) => [slapConfiguration(encoding), request(encoding), publish(encoding)]),
  answerHosted,
  switchSoftwareType,
]
