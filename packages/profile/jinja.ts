import nunjucks from 'nunjucks'
import { describeError } from '#runtime/errors'
import { dumps, type Options, type Value, withoutPrefix, withPrefix } from './values.ts'

nunjucks.installJinjaCompat()

export interface Rendering {
  /** The templates that `import` and `include` may name. */
  imports: ReadonlyMap<string, string>
  /** Seen by the template and by the macros that it imports. */
  variables: Options
}

export function renderJinja(template: string, location: string, { imports, variables }: Rendering): string {
  const loader = {
    getSource(name: string): nunjucks.LoaderSource {
      const src = imports.get(name)
      if (src === undefined) throw new Error(`"${name}" is not in import-list`)
      return { src, path: name, noCache: true }
    },
  }
  const environment = new nunjucks.Environment(loader, { autoescape: false, throwOnUndefined: true })
  // The library wraps errors in text of its own, and an assertion's message is meant for the requester.
  let assertion: Error | undefined
  const globals = {
    ...variables,
    // A macro returns the library's own kind of string.
    dumps: (value?: Value) => dumps(value instanceof nunjucks.runtime.SafeString ? String(value) : value),
    assert(condition: unknown, message: string): string {
      if (condition) return ''
      assertion = new Error(message)
      throw assertion
    },
  }
  for (const [name, value] of Object.entries(globals)) environment.addGlobal(name, value)
  environment.addFilter('tojson', (value: unknown) => JSON.stringify(value))
  environment.addFilter('with_prefix', withPrefix)
  environment.addFilter('without_prefix', withoutPrefix)
  environment.addFilter('combine', (base: Options, overlay: Options) => ({ ...base, ...overlay }))

  try {
    return new nunjucks.Template(template, environment, location).render({})
  } catch (error) {
    throw assertion ?? new Error(describeError(error).replace(/\s*\n\s*/g, ' '))
  }
}
