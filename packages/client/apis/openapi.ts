/** The parts of the master's OpenAPI description that the generated references show. */
export interface OpenApi {
  paths: Record<string, Record<string, Operation>>
}

export interface OpenApiSchema {
  type?: string
  description?: string
  enum?: unknown[]
  anyOf?: OpenApiSchema[]
  items?: OpenApiSchema
  required?: string[]
  properties?: Record<string, OpenApiSchema>
}

interface Body {
  content?: Record<string, { schema?: OpenApiSchema }>
}

interface Operation {
  summary?: string
  description?: string
  tags?: string[]
  parameters?: { name: string; in: string; required?: boolean; description?: string; schema?: OpenApiSchema }[]
  requestBody?: Body
  responses?: Record<string, Body>
}

export interface ApiField {
  name: string
  place: string
  type: string
  description: string
}

export interface ApiRoute {
  method: string
  path: string
  topic: string
  summary: string
  callers: string
  input: ApiField[]
  output: ApiField[]
}

function typeOf(schema: OpenApiSchema = {}): string {
  if (schema.enum) return schema.enum.join(' | ')
  if (schema.anyOf) return schema.anyOf.map(typeOf).join(' | ')
  return schema.type === 'array' ? `list of ${typeOf(schema.items)}` : (schema.type ?? 'any')
}

function fieldsOf(body: Body | undefined, place: (isRequired: boolean) => string): ApiField[] {
  const whole = body?.content?.['application/json']?.schema
  const { properties = {}, required = [] } = whole?.items ?? whole ?? {}
  return Object.entries(properties).map(([name, schema]) => ({
    name,
    place: place(required.includes(name)),
    type: typeOf(schema),
    description: schema.description ?? schema.anyOf?.[0]?.description ?? '',
  }))
}

function routeOf(path: string, method: string, operation: Operation): ApiRoute {
  const { summary = '', description = '', tags = [], parameters = [] } = operation
  const inUrl = parameters.map((parameter) => ({
    name: parameter.name,
    place: parameter.in,
    type: typeOf(parameter.schema),
    description: parameter.description ?? '',
  }))
  return {
    method: method.toUpperCase(),
    path,
    topic: tags[0] ?? '',
    summary,
    callers: description.replace(/^For: |\.$/g, ''),
    input: [...inUrl, ...fieldsOf(operation.requestBody, (isRequired) => (isRequired ? 'body, required' : 'body'))],
    output: fieldsOf(operation.responses?.['200'], () => 'reply'),
  }
}

export function routesOf({ paths }: OpenApi): ApiRoute[] {
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => routeOf(path, method, operation)),
  )
}
